"""The models that have a dictionary layout, by name."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from chains.parameters import unknown_name
from chains.results.model import Model
from mam.errors import InvalidModelError

# Only the policy that is asked for is imported.
MODELS = {
    "NPolicy": "n_policy",
    "TwoSpeed": "two_speed",
    "TwoStage": "two_stage",
    "NDPolicy": "nd_policy",
    "WorkloadPolicy": "workload_policy",
    "ProductionInventory": "inventory",
}


def from_dict(layout: Mapping[str, Any]) -> Model[Any]:
    """The model that `to_dict()` or a model file describes."""
    if not isinstance(layout, Mapping):
        raise InvalidModelError(f"a model is a table of names and values; got {layout!r:.80}.")
    if "model" not in layout:
        raise InvalidModelError(f'the key "model" is missing; it names one of: {", ".join(MODELS)}.')
    name = str(layout["model"])
    if name not in MODELS:
        raise unknown_name("model", layout["model"], MODELS)
    kind: type[Model[Any]] = getattr(import_module(f"chains.policies.{MODELS[name]}"), name)
    return kind._from_fields({key: value for key, value in layout.items() if key != "model"})
