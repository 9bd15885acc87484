"""Sixteen numbers, or four quaternions, as one SIMD value in Numba.

LLVM's own vectoriser gives up on most loops over rows of four. It splits these values to suit any
processor. They take arithmetic and comparisons, with one another and with scalars.

Memory is given as a pointer and an offset. A ``count`` is how many numbers are left there: below
sixteen, the other lanes load as zero and are not stored. bfloat16, whose pointers are to uint16,
loads as float32 and is rounded as it is stored.
"""

# mypy: ignore-errors

import operator

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from qtorch._kernels.cpu.jit import inlined

WIDTH = 16
_INDEX = ir.IntType(32)
_BFLOAT16 = types.uint16


class Vector(types.Type):
    def __init__(self, dtype):
        self.dtype = dtype
        super().__init__(f"qtorch_vector_{dtype}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager, vector):
        super().__init__(manager, vector, _lanes(manager.lookup(vector.dtype).get_value_type()))


class BFloat(ir.Type):
    def _to_string(self):
        return "bfloat"


def _lanes(element, width=WIDTH):
    return ir.VectorType(element, width)


def _constant(values, element=_INDEX):
    return ir.Constant(_lanes(element, len(values)), list(values))


def _loaded(source):
    """The type of vector that a pointer gives, or that a vector is."""
    return Vector(types.float32 if source.dtype == _BFLOAT16 else source.dtype)


def emit_repeated(builder, scalar, width=WIDTH):
    empty = ir.Constant(_lanes(scalar.type, width), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, _constant([0] * width))


def _as_vector(context, builder, value, kind, vector):
    if isinstance(kind, Vector):
        return value
    return emit_repeated(builder, context.cast(builder, value, kind, vector.dtype))


def _call(builder, name, result, vector_type, *arguments):
    name = name.format(f"v{vector_type.count}{vector_type.element.intrinsic_name}")
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


# Memory.


def _mask(builder, count, width):
    limit = emit_repeated(builder, builder.trunc(count, _INDEX), width)
    return builder.icmp_signed("<", _constant(range(width)), limit)


def _read(context, builder, kind, pointer, offset, count, width):
    element = context.get_value_type(kind.dtype)
    vector, address = _lanes(element, width), builder.gep(pointer, [offset])
    address = builder.bitcast(address, vector.as_pointer())
    with builder.if_else(builder.icmp_signed(">=", count, count.type(width)), True) as (full, part):
        with full:
            whole = builder.load(address, align=1), builder.block
        with part:
            arguments = address, _INDEX(1), _mask(builder, count, width), vector(None)
            masked = _call(builder, "llvm.masked.load.{}.p0", vector, vector, *arguments)
            partial = masked, builder.block
    value = builder.phi(vector)
    value.add_incoming(*whole)
    value.add_incoming(*partial)
    if kind.dtype != _BFLOAT16:
        return value
    bits = builder.shl(builder.zext(value, _lanes(_INDEX, width)), _constant([16] * width))
    return builder.bitcast(bits, _lanes(ir.FloatType(), width))


def _write(context, builder, kind, pointer, offset, value, count):
    width = value.type.count
    if kind.dtype == _BFLOAT16:
        value = emit_rounded(context, builder, value)
    address = builder.bitcast(builder.gep(pointer, [offset]), value.type.as_pointer())
    with builder.if_else(builder.icmp_signed(">=", count, count.type(width)), True) as (full, part):
        with full:
            builder.store(value, address, align=1)
        with part:
            arguments = value, address, _INDEX(1), _mask(builder, count, width)
            _call(builder, "llvm.masked.store.{}.p0", ir.VoidType(), value.type, *arguments)


def emit_rounded(context, builder, value):
    """float32 to the bits of the nearest bfloat16, ties to even."""
    width = value.type.count
    short = _lanes(ir.IntType(16), width)
    if "+avx512bf16" in context.codegen().magic_tuple()[2]:
        return builder.bitcast(builder.fptrunc(value, _lanes(BFloat(), width)), short)

    def each(number):
        return _constant([number] * width)

    bits = builder.bitcast(value, _lanes(_INDEX, width))
    odd = builder.and_(builder.lshr(bits, each(16)), each(1))
    nearest = builder.lshr(builder.add(builder.add(bits, each(0x7FFF)), odd), each(16))
    is_nan = builder.fcmp_unordered("uno", value, value)
    return builder.trunc(builder.select(is_nan, each(0x7FC0), nearest), short)


def _loader(order):
    """A load of fewer numbers, which then fill the lanes in this order."""
    width = max(order) + 1

    @intrinsic
    def load(_, pointer, offset, count):
        def generate(context, builder, signature, arguments):
            value = _read(context, builder, pointer, *arguments, width)
            return builder.shuffle_vector(value, value, _constant(order))

        return _loaded(pointer)(pointer, types.int64, types.int64), generate

    return load


def _storer(order):
    """A store of these lanes only."""

    @intrinsic
    def store(_, pointer, offset, value, count):
        def generate(context, builder, signature, arguments):
            address, start, lanes, left = arguments
            lanes = builder.shuffle_vector(lanes, lanes, _constant(order))
            _write(context, builder, pointer, address, start, lanes, left)

        return types.void(pointer, types.int64, _loaded(pointer), types.int64), generate

    return store


#: ``load(pointer, offset, count)`` and ``store(pointer, offset, value, count)``.
load, store = _loader(range(WIDTH)), _storer(range(WIDTH))
#: One quaternion as all four, and the first of the four.
load_quaternion, store_quaternion = _loader([0, 1, 2, 3] * 4), _storer(range(4))
#: Four reals, each in all the components of its quaternion, and the four first components.
load_reals, store_reals = _loader([n // 4 for n in range(WIDTH)]), _storer(range(0, WIDTH, 4))
#: One number in every lane.
load_scalar = _loader([0] * WIDTH)


@intrinsic
def copy_quaternion(_, target, to, source, start):
    """Bit for bit, whereas a processor that rounds to bfloat16 flushes subnormal numbers."""

    def generate(context, builder, signature, arguments):
        kind = _lanes(context.get_value_type(source.dtype), 4).as_pointer()
        into, out_of = (
            builder.bitcast(builder.gep(pointer, [offset]), kind)
            for pointer, offset in (arguments[:2], arguments[2:])
        )
        builder.store(builder.load(out_of, align=1), into, align=1)

    return types.void(source, types.int64, source, types.int64), generate


@intrinsic
def prefetch(_, pointer, offset):
    """Start loading a cache line. Any address is allowed."""

    def generate(context, builder, signature, arguments):
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # data to read, into L2

    return types.void(pointer, types.int64), generate


@intrinsic
def splat(_, like, value):
    """A scalar in every lane, in the type of a vector or of what a pointer loads."""
    vector = _loaded(like)

    def generate(context, builder, signature, arguments):
        return _as_vector(context, builder, arguments[1], value, vector)

    return vector(like, value), generate


@intrinsic
def repeat_quaternion(_, like, components):
    """A tuple of four scalars as all four quaternions, in the type that :func:`splat` gives."""
    vector = _loaded(like)

    def generate(context, builder, signature, arguments):
        value = context.get_value_type(vector)(None)
        for lane, scalar in enumerate(cgutils.unpack_tuple(builder, arguments[1])):
            scalar = context.cast(builder, scalar, components.dtype, vector.dtype)
            value = builder.insert_element(value, scalar, _INDEX(lane))
        return builder.shuffle_vector(value, value, _constant([0, 1, 2, 3] * 4))

    return vector(like, components), generate


# Arithmetic.


def _vector_among(*kinds):
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _define(functions, build, compares=False):
    @intrinsic
    def apply(_, a, b):
        vector = _vector_among(a, b)

        def generate(context, builder, signature, arguments):
            pairs = zip(arguments, (a, b), strict=True)
            return build(builder, *(_as_vector(context, builder, *p, vector) for p in pairs))

        return (Vector(types.boolean) if compares else vector)(a, b), generate

    def on_vectors(a, b):
        return (lambda a, b: apply(a, b)) if _vector_among(a, b) else None

    for function in functions:
        overload(function, jit_options={"forceinline": True})(on_vectors)


def _arithmetic(instruction):
    # Without reassociation, a kernel's sums are as accurate as it wrote them.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _comparison(sign):
    method = "fcmp_unordered" if sign == "!=" else "fcmp_ordered"
    return lambda builder, a, b: getattr(builder, method)(sign, a, b)


_define((operator.add, operator.iadd), _arithmetic("fadd"))
_define((operator.sub, operator.isub), _arithmetic("fsub"))
_define((operator.mul, operator.imul), _arithmetic("fmul"))
_define((operator.truediv,), _arithmetic("fdiv"))
_define((operator.and_,), ir.IRBuilder.and_)
_define((operator.or_,), ir.IRBuilder.or_)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define((getattr(operator, _name),), _comparison(_sign), compares=True)


@intrinsic
def where(_, mask, a, b):
    """Either choice may be a scalar."""
    vector = _vector_among(a, b)

    def generate(context, builder, signature, arguments):
        pairs = zip(arguments[1:], (a, b), strict=True)
        return builder.select(
            arguments[0], *(_as_vector(context, builder, *p, vector) for p in pairs)
        )

    return vector(mask, a, b), generate


@intrinsic
def first_lanes(_, value, count):
    """The vector with zeros from lane ``count`` on, as a load would give it."""

    def generate(context, builder, signature, arguments):
        lanes, left = arguments
        left = builder.select(
            builder.icmp_signed("<", left, left.type(WIDTH)), left, left.type(WIDTH)
        )
        return builder.select(_mask(builder, left, WIDTH), lanes, lanes.type(None))

    return value(value, types.int64), generate


@intrinsic
def rounded_square(_, value):
    """A square that is never fused into a sum, so that it rounds as torch's does."""

    def generate(context, builder, signature, arguments):
        # Numba would put its own flags on an instruction that had none.
        return builder.fmul(arguments[0], arguments[0], flags=("nsz",))

    return value(value), generate


@intrinsic
def any_lane(_, mask):
    def generate(context, builder, signature, arguments):
        return cgutils.is_not_null(builder, builder.bitcast(arguments[0], ir.IntType(WIDTH)))

    return types.boolean(mask), generate


def _unary(name):
    @intrinsic
    def apply(_, value):
        def generate(context, builder, signature, arguments):
            vector = arguments[0].type
            return _call(builder, f"llvm.{name}.{{}}", vector, vector, *arguments)

        return value(value), generate

    return apply


sqrt, absolute = _unary("sqrt"), _unary("fabs")


# Moving lanes.


def shuffler(order):
    """A function of two vectors whose lane n is lane ``order[n]`` of the 32."""
    order = list(order)

    @intrinsic
    def shuffle(_, a, b):
        return a(a, b), lambda _, builder, __, ab: builder.shuffle_vector(*ab, _constant(order))

    return shuffle


_xor_1, _xor_2, _xor_3, _xor_4, _xor_8 = (
    shuffler(n ^ bits for n in range(WIDTH)) for bits in (1, 2, 3, 4, 8)
)
_evens, _odds = (shuffler(range(first, 2 * WIDTH, 2)) for first in (0, 1))
lower_halves, upper_halves = (
    shuffler(first + n // 2 + WIDTH * (n % 2) for n in range(WIDTH)) for first in (0, WIDTH // 2)
)


@intrinsic
def first_lane(_, value):
    return value.dtype(value), lambda _, builder, __, v: builder.extract_element(v[0], _INDEX(0))


@inlined
def exchanges(v):
    """The vector with each component c replaced by component c xor 1, xor 2 and xor 3."""
    return _xor_1(v, v), _xor_2(v, v), _xor_3(v, v)


@inlined
def sum_components(v):
    """Each quaternion's sum, in all its four lanes."""
    v = v + _xor_1(v, v)
    return v + _xor_2(v, v)


@inlined
def sum_quaternions(v):
    """The sum of the four quaternions, in all four."""
    v = v + _xor_4(v, v)
    return v + _xor_8(v, v)


@inlined
def load_components(pointer, offset, count):
    """Sixteen quaternions as a vector each of w, x, y and z."""
    a, b = load(pointer, offset, count), load(pointer, offset + 16, count - 16)
    c, d = load(pointer, offset + 32, count - 32), load(pointer, offset + 48, count - 48)
    wy, xz, more_wy, more_xz = _evens(a, b), _odds(a, b), _evens(c, d), _odds(c, d)
    return _evens(wy, more_wy), _evens(xz, more_xz), _odds(wy, more_wy), _odds(xz, more_xz)


@inlined
def store_components(pointer, offset, components, count):
    """The inverse of :func:`load_components`."""
    w, x, y, z = components
    wy, xz = lower_halves(w, y), lower_halves(x, z)
    store(pointer, offset, lower_halves(wy, xz), count)
    store(pointer, offset + 16, upper_halves(wy, xz), count - 16)
    wy, xz = upper_halves(w, y), upper_halves(x, z)
    store(pointer, offset + 32, lower_halves(wy, xz), count - 32)
    store(pointer, offset + 48, upper_halves(wy, xz), count - 48)
