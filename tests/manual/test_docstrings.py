"""The site's reference is made from docstrings, so everything public has one."""

import pytest

import gsstream


@pytest.mark.parametrize("name", gsstream.__all__)
def test_a_public_name_has_a_docstring(name):
    assert getattr(gsstream, name).__doc__
