"""A Griffe extension for the reference. `mkdocs.yml` names this file."""

import inspect

import griffe

import sqp_jax

# Users read these results, and pass the options as keywords.
_NEVER_BUILT = ("Fit", "Report", "Shrunk", "Solution", "SolveOptions", "Status")


class PublicSignatures(griffe.Extension):
    """Give each public class its real constructor, and hide the annotations that say nothing.

    Our classes become dataclasses when they are created, which cannot be seen in their source.
    """

    def on_package(self, *, pkg: griffe.Module, **_) -> None:
        for name in sqp_jax.__all__:
            value, documented = getattr(sqp_jax, name), pkg[name].final_target
            if documented.is_class and name not in _NEVER_BUILT:
                constructor = griffe.Function("__init__", parameters=_parameters(value))
                documented.set_member("__init__", constructor)

    def on_function_instance(self, *, func: griffe.Function, **_) -> None:
        for parameter in func.parameters:
            if str(parameter.annotation) == "Any":
                parameter.annotation = None

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_) -> None:
        if str(attr.annotation) == "Any":
            attr.annotation = None


def _parameters(kind: type) -> griffe.Parameters:
    def described(name: str, default: str | None = None) -> griffe.Parameter:
        either = griffe.ParameterKind.positional_or_keyword
        return griffe.Parameter(name, kind=either, default=default)

    own = inspect.signature(kind).parameters.values()
    given = (described(p.name, None if p.default is p.empty else repr(p.default)) for p in own)
    return griffe.Parameters(described("self"), *given)
