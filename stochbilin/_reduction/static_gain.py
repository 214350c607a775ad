from typing import Any


def matched(*arguments: Any) -> Any:
    raise NotImplementedError
