"""The innermost real product: a tile of the result, held in registers while its sums run.

With AVX-512's bfloat16 instruction, each 32-bit word of the factors holds a pair of terms.
"""

# mypy: ignore-errors

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from qtorch._kernels.cpu.vectors import WIDTH, BFloat, emit_repeated, emit_rounded

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
MULTIPLIES_PAIRS = "+avx512bf16" in _FEATURES
_PAIRS = ir.VectorType(BFloat(), 2 * WIDTH)

#: A tile's rows and vectors, by the bytes of a number. Its sums fill half to three quarters of the
#: registers.
TILES = {4: (8, 2), 8: (8, 1)} if "+avx512f" in _FEATURES else {4: (6, 1), 8: (3, 1)}
#: Fewer loads for each multiply-add make these faster on Intel's processors, which lack SSE4a.
BROAD_TILES = (
    {4: (6, 4), 8: (6, 2)} if "+avx512f" in _FEATURES and "+sse4a" not in _FEATURES else {}
)


def _add_product(builder, total, a, b):
    return builder.fadd(total, builder.fmul(a, b, flags=("contract",)), flags=("contract",))


def _add_pair_products(builder, total, a, b):
    signature = ir.FunctionType(total.type, [total.type, _PAIRS, _PAIRS])
    name = "llvm.x86.avx512bf16.dpbf16ps.512"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, [total, builder.bitcast(a, _PAIRS), builder.bitcast(b, _PAIRS)])


def _opaque(builder, pointer):
    """Hides a pointer's origin. Else LLVM would step one pointer for each row, and spill them."""
    identity = ir.FunctionType(pointer.type, [pointer.type])
    return builder.asm(identity, "", "=r,0", [pointer], side_effect=False)


def _emit_tile(builder, vector, height, vectors, add, arguments):
    unpacked = (cgutils.unpack_tuple(builder, argument) for argument in arguments)
    (a, a_step, b, b_step), (runs, run_count, steps, rows), (c, c_row, adds) = unpacked
    number, columns = steps.type, range(0, WIDTH * vectors, WIDTH)

    def line(pointer, index, stride):
        return builder.gep(pointer, [builder.mul(index, stride)])

    def entry(table, index):
        return builder.load(builder.gep(table, [number(index)]))

    def vector_at(pointer, column):
        return builder.bitcast(builder.gep(pointer, [number(column)]), vector.as_pointer())

    sums = {(i, j): cgutils.alloca_once(builder, vector) for i in range(height) for j in columns}
    for total in sums.values():
        builder.store(vector(None), total)
    starts = [entry(rows, i) for i in range(height)]
    with cgutils.for_range(builder, run_count) as run:
        pair = line(runs, run.index, number(2))
        run_a, run_b = builder.gep(a, [entry(pair, 0)]), builder.gep(b, [entry(pair, 1)])
        with cgutils.for_range(builder, steps) as step:
            left = _opaque(builder, line(run_a, step.index, a_step))
            right = line(run_b, step.index, b_step)
            values = {j: builder.load(vector_at(right, j), align=1) for j in columns}
            for i, start in enumerate(starts):
                factor = emit_repeated(builder, builder.load(builder.gep(left, [start])))
                for j, value in values.items():
                    total = sums[i, j]
                    builder.store(add(builder, builder.load(total), factor, value), total)
    places = {(i, j): vector_at(line(c, number(i), c_row), j) for i, j in sums}
    with builder.if_then(adds):
        for key, total in sums.items():
            earlier = builder.load(places[key], align=1)
            builder.store(builder.fadd(builder.load(total), earlier), total)
    for key, total in sums.items():
        builder.store(builder.load(total), places[key], align=1)


def _tile_product(shapes, paired=False):
    """c[i c_row + j] = Σ a[run_a + rows[i] + k a_step] b[run_b + k b_step + j].

    The function takes ``(a, a_step, b, b_step)``, ``(runs, run_count, steps, rows)``,
    ``(c, c_row, adds)``, and how many of the tile's vectors to do. The sum is over ``steps`` values
    of k in each run, and ``runs`` points to their pairs of offsets. With ``adds``, c keeps what it
    held.
    """

    @intrinsic
    def multiply(_, factors, walk, target, wanted):
        dtype = factors[0].dtype
        height, most = shapes.get(dtype.bitwidth // 8, (0, 0))
        by_pairs = paired and MULTIPLIES_PAIRS and dtype == types.float32
        add = _add_pair_products if by_pairs else _add_product

        def generate(context, builder, signature, arguments):
            *operands, count = arguments
            vector = ir.VectorType(context.get_value_type(dtype), WIDTH)
            for vectors in range(1, most + 1):
                with builder.if_then(builder.icmp_signed("==", count, count.type(vectors))):
                    _emit_tile(builder, vector, height, vectors, add, operands)

        return types.void(factors, walk, target, types.int64), generate

    return multiply


plain_tile, pair_tile = _tile_product(TILES), _tile_product(TILES, paired=True)
broad_tile = _tile_product(BROAD_TILES)


@intrinsic
def with_half(_, words, value, upper):
    """Words whose upper or lower halves take ``value`` as bfloat16. Lower ones clear the rest."""

    def generate(context, builder, signature, arguments):
        words, value, upper = arguments
        if signature.return_type.dtype != types.float32:
            return value
        integers = ir.VectorType(ir.IntType(32), WIDTH)
        bits = builder.zext(emit_rounded(context, builder, value), integers)
        both = builder.or_(
            builder.bitcast(words, integers), builder.shl(bits, integers([16] * WIDTH))
        )
        return builder.bitcast(builder.select(upper, both, bits), value.type)

    return words(words, words, types.boolean), generate


@intrinsic
def as_halves(_, words):
    """A pointer to float32 as one to bfloat16."""
    halves = types.CPointer(types.uint16) if words.dtype == types.float32 else words
    return halves(words), lambda context, builder, __, a: builder.bitcast(
        a[0], context.get_value_type(halves)
    )


@intrinsic
def square_on_stack(_, like):
    """Room for sixteen vectors, of the type that ``like`` points to."""

    def generate(context, builder, signature, arguments):
        return cgutils.alloca_once(builder, context.get_value_type(like.dtype), WIDTH * WIDTH)

    return like(like), generate
