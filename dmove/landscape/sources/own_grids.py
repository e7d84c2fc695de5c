"""One of our own grids as a source of layers, for when it needs other cells or derived layers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
import shapely

from dmove.common.errors import InputError
from dmove.geography.vectors import Vectors
from dmove.landscape.layout import FEATURES, FORMAT, LayerInfo
from dmove.store import storage
from dmove.store.records import typed

from .layers import ClassNames, Layer
from .legends import DECLARED


def require_whole(address: str, is_partial: bool) -> None:
    if is_partial:
        raise InputError(
            f"The grid {storage.shown(address)} holds only what one run needed. Give the rasters, or a grid from "
            "`dmove ingest`."
        )


def as_ingested(layers: Sequence[Layer], address: str) -> list[Layer]:
    """The layers, with what the grid at the address knows of them, if it is one."""
    if (storage.read_label(address) or {}).get("kind") != "grid":
        return list(layers)
    label = storage.require_label(address, "grid", FORMAT)
    require_whole(address, label.get("is_partial", False) or not label["complete"])
    found = []
    for layer in (each for each in layers if each.name in label["layers"]):
        info = typed(label["layers"][layer.name], LayerInfo)
        features = partial(_features, address, info, layer) if info.has_features else None
        layer = replace(layer, timeline=info.timeline)
        found.append(replace(layer, ingested=info, legends=partial(_legends, info, layer.name), features=features))
    return found


def _legends(info: LayerInfo, name: str) -> dict[str, ClassNames]:
    return {DECLARED if name in info.declared_legends else "names": info.class_names}


def _features(address: str, info: LayerInfo, layer: Layer) -> Vectors:
    (content,) = storage.patient(storage.get)(address, [f"{info.key}/{FEATURES}"])
    if content is None or (collection := shapely.from_wkb(content, on_invalid="ignore")) is None:
        raise InputError(f"The grid {storage.shown(address)} has lost the features of {layer.name}. Ingest it again.")
    shapes = shapely.get_parts(collection)
    return Vectors(info.origin, shapes, pd.DataFrame(index=range(len(shapes))), layer.crs)
