"""What a traced program computes, as a key for the compile cache.

Programs with equal fingerprints give the same results and have the same effects. Whatever cannot be
compared by its contents is compared by identity, which at worst compiles again.
"""

import dataclasses
import functools
import hashlib
import inspect
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend import core

from jaxcg._xla.jaxprs import Closed, expansion, holding_functions, opened
from jaxcg._xla.lifting import Places

# The parameters that hold custom derivative rules, which are new objects in every trace. They play
# no part in evaluating a program, so a fingerprint says nothing of its derivatives.
_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}
_SMALL_ARRAY = 65_536  # bytes, up to which a JAX array is worth fetching to compare its contents
_NOWHERE = Places()
# JAX keeps the trace of a jitted function, such as the solver, which would take long to read again.
_SEEN: weakref.WeakKeyDictionary[core.Jaxpr, Hashable] = weakref.WeakKeyDictionary()


class Keyed:
    """Holds any object, and hashes and compares by `key`, or else by the object's identity."""

    def __init__(self, value: Any, key: Hashable = None) -> None:
        self.value = value
        self._key = id(value) if key is None else key
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and (self is other or self._key == other._key)


def fingerprint(jaxpr: core.Jaxpr, places: Places = _NOWHERE) -> Hashable:
    """The values at these `places` are inputs, and so play no part."""
    numbers: dict[core.Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, places.sources.get(id(atom)) or np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        rules = _RULES.get(eqn.primitive.name, ())
        inside = places if id(eqn) in places.bodies else _NOWHERE
        if holding_functions(eqn):
            params = _parameter(inside.bodies.get(id(eqn)) or [expansion(eqn)], inside)
        else:
            params = tuple(
                (key, _callback(value) if key == "callback" else _parameter(value, inside))
                for key, value in eqn.params.items()
                if key not in rules
            )
        # The context has settings that apply while compiling, such as the kind of random bits.
        return eqn.primitive, params, eqn.ctx, tuple(map(name, [*eqn.invars, *eqn.outvars]))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def has_derivative_rules(jaxpr: core.Jaxpr) -> bool:
    own = any(eqn.primitive.name in _RULES or holding_functions(eqn) for eqn in jaxpr.eqns)
    return own or any(map(has_derivative_rules, core.subjaxprs(jaxpr)))


def _parameter(value: Any, places: Places) -> Hashable:
    if isinstance(value, Closed | core.Jaxpr):
        jaxpr, constants = opened(value)
        held = (places.sources.get(id(a)) or _parameter(a, _NOWHERE) for a in constants)
        if places is not _NOWHERE:
            return fingerprint(jaxpr, places), tuple(held)
        if jaxpr not in _SEEN:
            _SEEN[jaxpr] = Keyed(None, key=fingerprint(jaxpr))
        return _SEEN[jaxpr], tuple(held)
    if isinstance(value, tuple | list):
        return tuple(_parameter(entry, places) for entry in value)
    if isinstance(value, int | float | complex | np.generic):
        return type(value), repr(value)  # to Python, 0.0 equals −0.0, and NaN nothing
    if isinstance(value, np.ndarray) or _is_small_array(value):
        return jax.typeof(value), hashlib.sha256(np.asarray(value).tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return Keyed(value)
    return value


def _is_small_array(value: Any) -> bool:
    concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    plain = concrete and isinstance(value.dtype, np.dtype) and value.is_fully_addressable
    return plain and value.nbytes <= _SMALL_ARRAY


def _callback(wrapper: Any) -> Hashable:
    """JAX wraps a user's callback anew in every trace, so the wrapper goes by what it holds."""
    if inspect.isfunction(wrapper) and wrapper.__module__.startswith("jax."):
        held = inspect.getclosurevars(wrapper).nonlocals.values()
        parts = [tuple(part.items()) if isinstance(part, dict) else part for part in held]
        return wrapper.__code__, _host_object(tuple(parts))
    if dataclasses.is_dataclass(wrapper) and wrapper.__module__.startswith("jax."):
        held = (getattr(wrapper, field.name) for field in dataclasses.fields(wrapper))
        return type(wrapper), _host_object(tuple(held))
    return _host_object(wrapper)


def _host_object(value: Any) -> Hashable:
    """Something that runs or is passed on the host, where two equal lists are still two lists."""
    if type(value) is tuple:
        return tuple(map(_host_object, value))
    if type(value) in (str, bytes, bool, int, float, complex):
        return type(value), repr(value)
    if isinstance(value, types.MethodType | types.BuiltinMethodType | jax.tree_util.PyTreeDef):
        return value
    if type(value) is functools.partial:
        return functools.partial, _host_object((value.func, value.args, *value.keywords.items()))
    if inspect.isfunction(value) and not vars(value):
        # A lambda made again in the same scope is the same function. Its cells can be rebound, so
        # it is they that must match, and not what they hold now.
        defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
        scope = value.__code__, value.__globals__, *(value.__closure__ or ())
        return tuple(map(Keyed, scope)), _host_object(defaults)
    return Keyed(value)
