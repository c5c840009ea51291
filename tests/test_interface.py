"""Every public name is documented. That none is ever removed is tested in tests/release/."""

import inspect

import pytest

from tests.release.interface import public_modules


@pytest.mark.parametrize("module", public_modules(), ids=lambda module: module.__name__)
def test_every_public_name_has_a_docstring_of_its_own(module):
    assert module.__all__ and len(set(module.__all__)) == len(module.__all__)
    for name in module.__all__:
        thing = getattr(module, name)
        text = (thing.__doc__ or "").strip()
        # A dataclass or a named tuple with no docstring is given its signature as one.
        assert len(text.split()) >= 3 and not text.startswith(f"{name}("), f"{name} has none"
        inherited = [base.__doc__ for base in thing.__mro__[1:]] if inspect.isclass(thing) else []
        assert thing.__doc__ not in [*inherited, type(thing).__doc__], f"{name} borrows one"
