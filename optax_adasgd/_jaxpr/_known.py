"""The operations that shortcuts are known to be right for.

A shortcut takes an equation apart, or makes it again from its parameters. So it is
taken only for a primitive and for parameters that are listed here, each of which the
tests compare with JAX's own result. All else is left to JAX.
"""

from typing import Any

import jax
from jax.extend import core

from optax_adasgd._jaxpr import _trace
from optax_adasgd._jaxpr._graph import Equation, Graph, walk
from optax_adasgd._numerics import is_key

# The elementwise primitives, with one operand and with several.
UNARY = frozenset(
    {"abs", "neg", "sign", "not", "square", "sqrt", "rsqrt", "integer_pow", "is_finite"}
    | {"exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "erf"}
    | {"erf_inv", "floor", "ceil", "round", "real", "imag", "stop_gradient", "erfc"}
    | {"convert_element_type", "tan", "asin", "acos", "atan", "sinh", "cosh", "asinh"}
    | {"acosh", "atanh", "cbrt", "lgamma", "digamma", "conj", "copy", "name", "clz"}
    | {"population_count", "reduce_precision", "one_minus_square", "log2"}
)
BINARY = frozenset(
    {"add", "add_any", "sub", "mul", "mulhi", "div", "rem", "pow", "atan2", "complex"}
    | {"max", "min", "eq", "ne", "ge", "gt", "le", "lt", "and", "or", "xor", "select_n"}
    | {"shift_left", "shift_right_arithmetic", "shift_right_logical", "nextafter"}
    | {"clamp", "polynomial"}
)
REDUCTIONS = frozenset(
    {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
    | {"argmax", "argmin"}
)

_WINDOW = "window_dimensions window_strides padding"
_SCATTER = (
    "dimension_numbers indices_are_sorted unique_indices mode update_jaxpr "
    "update_consts"
)
_PARAMETERS = {
    **dict.fromkeys(UNARY | BINARY, ""),
    **dict.fromkeys(REDUCTIONS, "axes index_dtype"),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cumlogsumexp"), "axis reverse"),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-max"), _SCATTER),
    **dict.fromkeys(("random_fold_in", "random_unwrap", "random_clone"), ""),
    "optimization_barrier": "",
    "integer_pow": "y",
    "round": "rounding_method",
    "conj": "input_dtype",
    "name": "name",
    "reduce_precision": "exponent_bits mantissa_bits",
    "convert_element_type": "new_dtype weak_type",
    "bitcast_convert_type": "new_dtype",
    "iota": "dimension dtype shape",
    "empty": "dtype shape",
    "broadcast_in_dim": "broadcast_dimensions shape",
    "reshape": "dimensions new_sizes",
    "transpose": "permutation",
    "squeeze": "dimensions",
    "rev": "dimensions",
    "concatenate": "dimension",
    "stack": "axis",
    "unstack": "axis",
    "split": "axis sizes",
    "tile": "reps",
    "pad": "padding_config",
    "slice": "start_indices limit_indices strides",
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "gather": (
        "dimension_numbers slice_sizes indices_are_sorted unique_indices mode "
        "fill_value"
    ),
    "sort": "dimension is_stable num_keys",
    "top_k": "axis k is_stable",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "conv_general_dilated": (
        "dimension_numbers window_strides padding lhs_dilation rhs_dilation precision "
        "feature_group_count batch_group_count preferred_element_type"
    ),
    "reduce_window_max": f"{_WINDOW} base_dilation window_dilation",
    "reduce_window_sum": f"{_WINDOW} base_dilation window_dilation",
    "select_and_scatter_add": f"{_WINDOW} select_prim",
    "random_seed": "impl",
    "random_wrap": "impl",
    "random_split": "shape",
    "random_bits": "bit_width shape",
    "random_gamma": "log_space",
    "device_put": "devices srcs copy_semantics",
    "scan": "length reverse unroll num_carry num_consts ft_in ft_out",
    "while": "cond_nconsts body_nconsts",
    "cond": "branches_platforms",
}
_LISTED = {name: frozenset(text.split()) for name, text in _PARAMETERS.items()}
# Any primitive may have these, as long as they ask for nothing.
_NEUTRAL = {
    "sharding": None,
    "out_sharding": None,
    "out_dtype": None,
    "accuracy": None,
    "num_streams": 1,
}
# Another library may give one of these names to a primitive of its own.
_OF_JAX = {
    each.name: each
    for module in (jax.lax, core.primitives)
    for each in vars(module).values()
    if isinstance(each, core.Primitive)
}
# A draw is a function of its key alone. With other keys, `vmap` uses the first for all.
_COUNTER_KEYS = ("key<fry>", "key<phx4>", "key<phx2>", "key<fry4>")


def names_no_device(sharding: jax.sharding.NamedSharding) -> bool:
    """Whether a sharding is over an empty mesh, which JAX gives to a plain array."""
    is_whole = all(axis is None for axis in sharding.spec)
    return bool(sharding.mesh.empty and is_whole and sharding.memory_kind is None)


def _is_listed(name: str, parameter: str, value: Any) -> bool:
    """Whether shortcuts are known to be right for this parameter of a primitive."""
    if parameter in _NEUTRAL and type(value) is jax.sharding.NamedSharding:
        return names_no_device(value)
    if parameter in _NEUTRAL:
        return bool(value == _NEUTRAL[parameter])
    if parameter == "precision" and value is not None:
        # Not an algorithm, which rounds the operands to types of its own.
        pair = value if type(value) is tuple else (value,)
        if not all(each is None or type(each) is jax.lax.Precision for each in pair):
            return False
    return parameter in _LISTED[name]


def _has_other_keys(equation: Equation) -> bool:
    """Whether an equation uses keys that `vmap` does not treat one by one."""
    avals = (atom.aval for atom in (*equation.inputs, *equation.outputs))
    return any(is_key(a) and a.dtype.name not in _COUNTER_KEYS for a in avals)


def is_known(equation: Equation) -> bool:
    """Whether an equation's primitive and parameters are listed; its bodies aside."""
    name = equation.primitive.name
    return (
        name in _LISTED
        and _OF_JAX.get(name, equation.primitive) is equation.primitive
        and not equation.effects
        and all(_is_listed(name, *each) for each in equation.params.items())
        and not (name.startswith("random_") and _has_other_keys(equation))
    )


def unknown_operations(graph: Graph) -> set[str]:
    """Returns the names of a graph's operations that are not known."""
    unknown = (each for each in walk(graph) if not is_known(each))
    # Control flow has the effects of its bodies, and those are the cause.
    return {each.primitive.name for each in unknown if not each.bodies}


def is_all_known(graph: Graph) -> bool:
    """Whether shortcuts are known to be right for every equation of a graph."""
    return all(map(is_known, walk(graph)))


def _differs_under_vmap(equation: Equation) -> bool:
    """Whether `vmap` could give a run something else than it gets alone."""
    name = equation.primitive.name
    if name == "pure_callback":
        return equation.params["vmap_method"] is None
    if name.startswith("random_"):
        return _has_other_keys(equation)
    return name in ("io_callback", "rng_bit_generator", "rng_uniform")


def looped_operations(graph: Graph) -> set[str]:
    """Returns the names of the operations for which `needs_a_loop` is true."""
    equations = _trace.nested_equations(graph)
    return {each.primitive.name for each in equations if _differs_under_vmap(each)}


def needs_a_loop(graph: Graph) -> bool:
    """Whether even `jax.vmap` would not give each run what it gets alone."""
    return bool(looped_operations(graph))
