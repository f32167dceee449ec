import pytest

from psystem.compile import evaluate, expand, folds, sizes, values


@pytest.fixture(params=["as usual", "every shortcut"])
def shortcuts(request, monkeypatch):
    """The compiler takes most of its shortcuts only in large models. This has it take them in small ones too."""
    if request.param == "every shortcut":
        for module, name in ((expand, "PLAIN"), (evaluate, "FEW"), (folds, "FEW"), (values, "KEPT")):
            monkeypatch.setattr(module, name, 0)
        monkeypatch.setattr(expand, "_PIECE", 20)
        monkeypatch.setattr(sizes, "_COSTLY", 200)
