"""Decides whether the checkpoints in a case's folder are resumed, dropped, or in the way."""

import dataclasses
import hashlib
import json
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np

import distfem as df
from distfem.cases._case import Case
from distfem.cases._report import write_text

FRESH = "To drop the checkpoints and start again, add --fresh."


def identity(case: Case) -> dict[str, Any]:
    """A checkpoint itself notices neither a moved probe nor an amplitude that differs only in the past."""

    def plain(thing: Any) -> Any:
        if not isinstance(thing, df.Region):
            return {each.name: getattr(thing, each.name) for each in dataclasses.fields(thing)}
        nodes = np.zeros(0) if thing.kind == "cells" else thing.node_ids  # The checkpoint's energy vouches for cells.
        return [len(thing), hashlib.sha256(nodes.astype("<i8").tobytes()).hexdigest()]

    scalars = [case.mesh.n_nodes, case.analysis, case.thickness, case.initial_temperature]
    model = json.dumps([scalars, case.materials, case.conditions, case.probes], default=plain, sort_keys=True)
    return {"format": 1, "model": hashlib.sha256(model.encode()).hexdigest(), "options": case.options}


def prepare(case: Case, now: dict[str, Any], fresh: bool) -> bool:
    """Returns whether there are checkpoints to resume from. For one process only."""
    folder = case.folder / "checkpoints"
    saved = [each for each in sorted(folder.glob("step-*")) if re.fullmatch(r"step-\d{8,}", each.name)]
    resumes = bool(saved) and not fresh and _goes_on(case, now, _read(folder / "case.json"))
    if not resumes:
        for each in saved:
            shutil.rmtree(each)
    if case.checkpoint is not None:
        write_text(folder / "case.json", json.dumps(now | {"times": case.times}))
    return resumes


def _goes_on(case: Case, now: dict[str, Any], was: dict[str, Any]) -> bool:
    status, times = _read(case.folder / "summary.json").get("status"), was.get("times", [])
    same_start = 0 < len(times) <= len(case.times) and np.allclose(times, case.times[: len(times)], 1e-12, 0)
    if was.get("model") == now["model"] and same_start and case.checkpoint is not None:
        # Other options for a finished run can only be a wish to solve it again.
        return status != "finished" or len(times) < len(case.times) or was.get("options") == now["options"]
    if was and status in ("finished", "failed"):
        return False
    raise df.CheckpointError(
        f"{case.folder} holds an unfinished run of a case with another model, steps or probes. To go on with it, "
        f"undo the change in {case.path}. {FRESH}"
    )


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
