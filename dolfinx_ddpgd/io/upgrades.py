"""Turning the manifest of an older file into one of today's format."""

from collections.abc import Callable
from typing import Any

from ..base.arguments import whole_number

Record = dict[str, Any]  # {"type": name, "fields": {field: value}}
Manifest = list[Record]

# What version 2 added to each type. A model of version 1 has overlapping parts, and none of this.
_ADDED_IN_VERSION_2: dict[str, dict[str, Any]] = {
    "Whole": {"regions": None, "gauge": None, "equations": None},
    "Body": {"equations": None},
    "Dofs": {"frozen": []},
    "Parameter": {"unit": ""},
    "Structure": {
        "timing": None,
        "coupling_tol": 0.0,
        "extremes": [],
        "no_steady_state": "",
        "truncation": [],
    },
    "Part": {"time_scales": []},
    "Outputs": {"constants": None, "rates": None, "extremes": [], "fields": []},
    "Coefficients": {"formulas": [], "formula_arguments": []},
}


def _to_version_2(manifest: Manifest) -> Manifest:
    for record in manifest:
        record["fields"] |= _ADDED_IN_VERSION_2.get(record["type"], {})
    return manifest


def _to_version_3(manifest: Manifest) -> Manifest:
    """Version 2 holds a model of one mesh as a structure of one part, whose mesh has regions."""
    records = _linked(manifest)
    for record in records:
        fields = record["fields"]
        if record["type"] == "Body":
            forces = fields["restraint"]
            fields["restraint"] = _link(
                "Restraint", forces=forces, stiffness=fields.pop("stiffness")
            )

    root = records[-1]
    if root["type"] == "Structure":
        root = _as_model_of_one_mesh(root["fields"]) or root

    for record in records:
        fields = record["fields"]
        if record["type"] == "Whole":
            del fields["regions"]
        if record["type"] == "Part" and fields["solver"]["record"]["type"] == "PortModes":
            fields["solver"] = _link("ReducedPart", basis=fields["solver"])
    return _numbered(root)


def _as_model_of_one_mesh(structure: dict[str, Any]) -> Record | None:
    """The model that a structure of version 2 stands for; None if it is one of parts."""
    if structure["whole"] is None:
        return None
    whole = _fields(structure["whole"])
    if whole["regions"] is None:
        return None
    (part,) = map(_fields, structure["parts"])
    solver = part["solver"]
    mesh = _link(
        "OneMesh",
        grid=whole["grid"],
        outputs=whole["outputs"],
        regions=whole["regions"],
        gauge=whole["gauge"],
        restraint=_fields(part["body"])["restraint"],
        no_steady_state=structure["no_steady_state"],
    )
    if solver["record"]["type"] == "FullOrder":
        system = _fields(solver)["system"]
        return _record("FullOrderModel", mesh=mesh, system=system, equations=whole["equations"])
    if solver["record"]["type"] == "PortModes":
        return _record(
            "ReducedModel",
            mesh=mesh,
            basis=solver,
            report=part["report"],
            time_scales=part["time_scales"],
            timing=structure["timing"],
        )
    return None  # the paper's PGD has trained the mesh as one subdomain


# UPGRADES[n - 1] takes a manifest of version n to one of version n + 1.
UPGRADES: list[Callable[[Manifest], Manifest]] = [_to_version_2, _to_version_3]


# An upgrade that adds or drops records works on linked ones: in those, ``{"record": i}`` holds
# the record itself in the place of its number.


def _record(kind: str, **fields: Any) -> Record:
    return {"type": kind, "fields": fields}


def _link(kind: str, **fields: Any) -> dict[str, Record]:
    """The value of a field that refers to a new record."""
    return {"record": _record(kind, **fields)}


def _fields(link: dict[str, Record]) -> dict[str, Any]:
    """The fields of the record that a field refers to."""
    fields: dict[str, Any] = link["record"]["fields"]
    return fields


def _with_references(record: Record, change: Callable[[Any], Any]) -> Record:
    """A copy of a record in which each reference has been changed."""

    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return [changed(item) for item in value]
        if isinstance(value, dict) and "record" in value:
            return {"record": change(value["record"])}
        return value

    fields = {name: changed(value) for name, value in record["fields"].items()}
    return {"type": record["type"], "fields": fields}


def _linked(manifest: Manifest) -> list[Record]:
    records: list[Record] = []

    def earlier_record(number: Any) -> Record:
        return records[whole_number(number, "a record's number", 0)]

    for record in manifest:
        records.append(_with_references(record, earlier_record))
    return records


def _numbered(root: Record) -> Manifest:
    """The manifest of all that a linked record refers to, each before its first use."""
    manifest: Manifest = []
    numbers: dict[int, int] = {}

    def number_of(record: Record) -> int:
        if id(record) not in numbers:
            manifest.append(_with_references(record, number_of))
            numbers[id(record)] = len(manifest) - 1
        return numbers[id(record)]

    number_of(root)
    return manifest
