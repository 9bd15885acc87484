"""The base class of users' own ops."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from qtorch._core.checks import check_quaternion
from qtorch._core.compat import may_be_view, nested_forward_mode
from qtorch.autograd._derivatives import interpret, total


class GHRFunction(torch.autograd.Function):
    """The base class of an operation that is defined by its value and its quaternion derivatives.

    It is a :class:`torch.autograd.Function` whose ``forward`` and ``backward`` are written for you,
    from generalized Hamilton-real (GHR) derivatives as :func:`qtorch.calculus.jacobian` defines
    them. Call a subclass ``Op`` as ``Op.apply(*qs)``, and test it with :func:`check_ghr`.

    A subclass defines two static methods, whose arguments are all quaternion tensors:

    - ``value(*qs)`` returns one tensor, of quaternions or of real numbers.
    - ``derivatives(*qs)`` returns a sequence with an entry for each input q. With only one input,
      it may return that entry alone.

    For a real value f, an entry is the one tensor ∇_q* f. For a quaternion value, it is the four
    left derivatives ∂f/∂q^μ, where q^μ = μ q μ⁻¹ and μ = 1, i, j, k. Each of the four either
    broadcasts with the value, if the operation is elementwise, or is a whole Jacobian of shape
    ``value.shape[:-1] + q.shape``.

    The backward pass is the GHR chain rule scaled by 4, so ``.grad`` holds the real gradient.
    Forward mode works too, and so do higher derivatives if ``derivatives`` is written in torch
    operations.

    Example:
        >>> class SquaredModulus(qtorch.autograd.GHRFunction):
        ...     @staticmethod
        ...     def value(q):
        ...         return q.square().sum(-1)
        ...
        ...     @staticmethod
        ...     def derivatives(q):
        ...         return q / 2
        >>> q = torch.tensor([1.0, 2.0, 3.0, 4.0], requires_grad=True)
        >>> SquaredModulus.apply(q).backward()
        >>> q.grad  # 4 times q / 2
        tensor([2., 4., 6., 8.])
    """

    generate_vmap_rule = True
    value: ClassVar[Callable[..., Tensor]]
    derivatives: ClassVar[Callable[..., Any]]
    _with_forward_mode: ClassVar[type[torch.autograd.Function]]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)

        def forward(*qs: Tensor) -> Tensor:
            for index, q in enumerate(qs):
                check_quaternion(f"input {index}", q)
            value = cls.value(*qs)
            # Return a copy for two reasons. Forward mode demands that a view's tangent be the same
            # view. And torch 2.11 compiles a zero gradient if the value's last op, such as `to`,
            # returned its operand.
            shared = may_be_view(value) or any(value is q for q in qs)
            return value.clone() if shared or torch.compiler.is_compiling() else value

        def backward(ctx: Any, g: Tensor) -> tuple[Tensor, ...]:
            qs = ctx.saved_tensors
            return tuple(d.gradient(g) for d in interpret(cls.derivatives(*qs), qs, ctx.shape))

        def jvp(ctx: Any, *dqs: Tensor) -> Tensor:
            with nested_forward_mode():
                qs = [unpack_dual(q).primal for q in ctx.saved_tensors]
                derivatives = interpret(cls.derivatives(*qs), qs, ctx.shape)
                changes = [d.differential(dq) for d, dq in zip(derivatives, dqs, strict=True)]
                return total(changes)

        def save_for_both_modes(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
            cls.setup_context(ctx, inputs, output)
            ctx.save_for_forward(*inputs)

        # torch.compile refuses a Function that has a jvp. It reads this class, which has none,
        # and eager calls go to a twin that does.
        members: dict[str, Callable[..., Any]] = {"forward": forward, "backward": backward}
        for name, member in members.items():
            setattr(cls, name, staticmethod(member))
        twin = members.copy()
        twin.update(jvp=jvp, setup_context=save_for_both_modes)
        namespace = {name: staticmethod(member) for name, member in twin.items()}
        cls._with_forward_mode = type(
            cls.__name__, (torch.autograd.Function,), {**namespace, "generate_vmap_rule": True}
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.shape = output.shape

    @classmethod
    def apply(cls, *qs: Tensor) -> Tensor:
        """Compute the operation's value, and record it for autograd.

        Args:
            qs: the inputs, each a quaternion tensor ``(*, 4)``.
        """
        for name in ("value", "derivatives"):
            if not hasattr(cls, name):
                raise TypeError(f"{cls.__name__} must define the static method {name}(*qs)")
        return cls._with_forward_mode.apply(*qs)
