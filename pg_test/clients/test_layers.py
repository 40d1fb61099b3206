"""The check of src/'s layers sees what it is there for."""

import shutil

import pytest
from harness import ROOT

from scripts.layers import faults


@pytest.mark.parametrize(
    ("file", "line", "fault"),
    [
        ("catalog/table.rs", "use crate::{pg::spi, store::{Labels, Tables}};", "catalog may not import store"),
        ("store/labels.rs", "fn f() { crate::format::errors::cycle(); }", "store may not import format"),
        ("define/mod.rs", "use super::inspect::analyze;", "define may not import inspect"),
        ("pg/spi.rs", "use super::super::run;", "pg may not import run"),
        ("pg/error.rs", "use super::guard;", "a circle of imports"),
        ("run/gate.rs", "fn f() { unsafe {} }", "unsafe belongs in pg/"),
        ("loose.rs", "", "loose is in no layer"),
    ],
)
def test_a_breach_is_named(tmp_path, file, line, fault):
    src = shutil.copytree(ROOT / "src", tmp_path / "src")
    assert list(faults(src)) == []
    with (src / file).open("a") as source:
        source.write(line)
    (found,) = set(faults(src))
    assert fault in found
