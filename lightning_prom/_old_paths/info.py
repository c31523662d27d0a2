from typing import Any

from lightning_prom.models import info


class ModelInfo:
    """Turns into today's class when it is unpickled."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = info.ModelInfo  # type: ignore[assignment]
        vars(self).update(_model=state["_model"], _description=state["_description"])
        for key, samples in (("_head", state["_head_samples"]), ("_whole", state["_all_samples"])):
            vars(self)[key] = [{"shape": shape, "values": values} for shape, values in samples]


class Sample:
    """Version 0.2.0 pickled those samples again as objects of this class."""
