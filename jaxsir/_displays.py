"""How a result of a lower layer gets its notebook display from `report`, which is loaded only when one is shown."""

import importlib


class Displayed:
    def _repr_html_(self) -> str:
        return importlib.import_module("jaxsir.report.displays").display(self)
