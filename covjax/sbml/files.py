"""From the bytes of an SBML file to libSBML's model. The XML is screened before libSBML sees it."""

import codecs
import re
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from covjax.core import limits
from covjax.core.errors import InputError, missing_extra
from covjax.data.decoding import decode_with_guess

_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]{0,200}>")
_ENCODING = re.compile(rb"""\A\s*<\?xml\s[^>]{0,100}encoding\s*=\s*["']([\w-]{1,30})["']""")
_DRAWINGS = ("layout", "render")
# libSBML's codes for flaws in annotations and notes, which do not change the mathematics.
_COSMETIC = {*range(10401, 10405), *range(10801, 10806), *range(99401, 99408), 99108}


class SbmlSource(NamedTuple):
    document: Any  # owns the memory of `model`
    model: Any
    element: Element  # the model's XML, without namespaces


def is_sbml(path: Path) -> bool:
    """Whether a file is meant as SBML: by its name, or because it starts like XML, as no TOML does."""
    if path.suffix.lower() in (".xml", ".sbml", ".omex"):
        return True
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return file.read(200).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")
    except OSError:
        return False


def unsupported(feature: str, fix: str) -> InputError:
    return InputError(f"covjax does not support {feature}. {fix}")


def read_source(path: Path) -> SbmlSource:
    text = _read_text(path)
    root = _screened(text)
    if root.get("level") == "1":
        raise unsupported("SBML level 1", "Save the model as level 2 or 3.")
    try:
        import libsbml
    except ImportError:
        raise missing_extra("sbml", "Reading SBML") from None

    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        message = " ".join(error.getMessage().split())
        drawn = error.getPackage() in _DRAWINGS or any(f"package '{name}" in message for name in _DRAWINGS)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not (
            drawn or error.getErrorId() in _COSMETIC
        ):
            detail = re.split(r"Reference: L\dV\d Section [\d.]+", message)[-1].strip() or message
            raise InputError(
                f"line {error.getLine()}: not valid SBML: {error.getShortMessage().rstrip('.')}. "
                f"{detail[:300]} Correct it, or save the model again from the program that made it."
            )
    element = root.find("model")
    if element is None or document.getModel() is None:
        raise InputError("this SBML file holds no <model>. Give the file of a model.")
    return SbmlSource(document, document.getModel(), element)


def _read_text(path: Path) -> str:
    """The text, less its XML declaration."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.SBML_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. Give the path of an SBML file.") from None
    if len(raw) > limits.SBML_BYTES:
        raise InputError(f"an SBML file is at most {limits.SBML_BYTES:,} bytes. Give a smaller model.")
    if raw.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise InputError("this is an archive, not SBML. Unpack it, and give the model's .xml file.")
    declared = _ENCODING.match(raw)
    try:
        encoding = codecs.lookup(declared[1].decode()).name if declared else ""
        text = raw.decode(encoding) if encoding.startswith(("iso", "cp", "mac")) else None
    except (LookupError, UnicodeError):
        text = None
    text = decode_with_guess(raw)[0] if text is None else text
    if not text.lstrip().startswith("<"):
        raise InputError("this is not SBML, which is XML and starts with <. Give a model's .xml file.")
    return _DECLARATION.sub("", text)


def _screened(text: str) -> Element:
    """The root element. Refuses entities, and nesting or sizes that would exhaust libSBML's stack."""
    parser, builder = expat.ParserCreate(namespace_separator=" "), TreeBuilder()
    path: list[str] = []
    count = formula_start = 0

    def start(qualified: str, attributes: dict[str, str]) -> None:
        nonlocal count, formula_start
        tag, count = qualified.rpartition(" ")[2], count + 1
        if not path:
            _check_root(tag, attributes)
        if not formula_start and tag == "math":
            formula_start = count
        path.append(tag)
        for size, most, what in (
            (len(path), limits.SBML_DEPTH, "elements are nested more than {:,} deep"),
            (count, limits.SBML_ELEMENTS, "there are more than {:,} elements"),
            (formula_start and count - formula_start, limits.SBML_FORMULA, "a formula has over {:,} parts"),
        ):
            if size > most:
                raise InputError(f"line {parser.CurrentLineNumber}: {what.format(most)}. Simplify the model.")
        builder.start(tag, {key.rpartition(" ")[2]: value for key, value in attributes.items()})

    def end(_: str) -> None:
        nonlocal formula_start
        builder.end(tag := path.pop())
        if tag == "math" and "math" not in path:
            formula_start = 0

    def doctype(name: str, *_: object) -> None:
        _check_root(name.rpartition(":")[2], {})
        raise InputError(
            "it has a <!DOCTYPE>, which can declare entities and refer to outside files. "
            "SBML needs none, and covjax reads none. Remove it."
        )

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, doctype
    try:
        parser.Parse(text, False)
    except expat.ExpatError as error:
        raise InputError(f"not valid XML: {error}. Correct it, or get the file again.") from None
    try:
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(f"the file is cut short at line {error.lineno}. Get the whole file again.") from None
    return builder.close()


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    if tag != "sbml":
        raise InputError(f"this is not SBML: it starts with <{tag[:40]}>, not <sbml>. Give a model's file.")
    for key, value in attributes.items():
        package = re.search(r"/level3/version\d/(\w+)/version\d+ required$", key)
        # Flux balance calls itself optional, but its models have no rates.
        if (
            package
            and package[1] not in _DRAWINGS
            and (value.strip() in ("true", "1") or package[1] == "fbc")
        ):
            raise unsupported(f"the SBML package {package[1][:40]!r}", "Save the model as core SBML.")
