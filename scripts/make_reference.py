"""Write docs/reference.md from the docstrings: python -m scripts.make_reference"""

import inspect
import re
from pathlib import Path

import griffe

import bayesme as bm
from bayesme.api.designs.lab_fit import LabFit

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"


def _members(name, kind):
    """Public attributes that a class of ours defines, and that no other public class already shows."""
    shown = [base for base in kind.__mro__[1:] if base.__name__ in bm.__all__]
    bases = [own for own in kind.__mro__ if own.__module__.startswith("bayesme")]
    for key in dict.fromkeys(key for own in bases for key in vars(own) if not key.startswith("_")):
        member = inspect.getattr_static(kind, key)
        if not any(hasattr(base, key) for base in shown) and (callable(member) or hasattr(member, "__get__")):
            yield f"{name}.{key}", getattr(kind, key)


def public():
    """Every public name with its object, a class's members after it."""
    tops = {}
    for name in sorted(bm.__all__, key=str.lower):
        value = getattr(bm, name)
        tops |= (
            {f"{name}.{key}": getattr(value, key) for key in value.__all__}
            if inspect.ismodule(value)
            else {name: value}
        )
    for name, value in tops.items():
        yield name, value
        if inspect.isclass(value):
            yield from _members(name, value)
        if name == "LabCalibration":
            yield from ((f"{name}.fit().{own.__name__}", own) for own in (LabFit.labs, LabFit.reading_ratios))


def signature(value):
    """Without annotations, which are not part of the promise; nothing for what is not called."""
    if not callable(value) or value in (
        bm.Fit,
        bm.Model,
        bm.Captures,
        bm.Verdict,
        bm.studies.Study,
        bm.studies.PoolSizes,
    ):
        return ""
    if inspect.isclass(value) and issubclass(value, Exception):
        return ""
    found = inspect.signature(value)
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=kept, return_annotation=found.empty))


def _markdown(docstring):
    def line(text):
        return " ".join(text.split())

    for section in griffe.Docstring(docstring).parse("numpy", warnings=False):
        kind, value = section.kind.value, section.value
        if kind in ("parameters", "attributes"):
            yield "\n".join(
                f"- `{own.name}`{f' ({own.annotation})' * bool(own.annotation)}{': ' * bool(own.description)}"
                f"{line(own.description)}"
                for own in value
            )
        elif kind == "returns":
            yield from (line(f"Returns `{own.annotation or own.name}`. {own.description}") for own in value)
        elif kind == "examples":
            yield from (f"```pycon\n{text}\n```" if part.value == "examples" else text for part, text in value)
        else:
            yield getattr(value, "description", value)


def reference():
    parts = ["# Reference", "Every public name, after `import bayesme as bm`. This page is made from the docstrings."]
    for name, value in public():
        is_member = name.rpartition(".")[0] not in ("", "datasets", "extending", "studies")
        parts.append(f"{'###' if is_member else '##'} {name}")
        if arguments := signature(value):
            parts.append(f"```text\n{name.rpartition('.')[2]}{arguments}\n```")
        parts += (re.sub(r"(?<!`)``(?!`)", "`", text) for text in _markdown(inspect.getdoc(value)))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
