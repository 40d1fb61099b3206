"""The check of layers and circles sees what it is there for."""

import shutil

import pytest
from harness import ROOT

from scripts.layers import faults


@pytest.mark.parametrize(
    ("file", "line", "fault"),
    [
        ("src/catalog/table.rs", "use crate::{pg::spi, access::{Labels, Tables}};", "catalog may not import access"),
        ("src/access/labels.rs", "fn f() { crate::format::errors::cycle(); }", "access may not import format"),
        ("src/pg/spi.rs", "use super::super::executor;", "pg may not import executor"),
        ("src/placeholders/making/mod.rs", "use crate::executor::rounds;", "making may not import executor"),
        ("src/pg/error.rs", "use super::guard;", "a circle of imports"),
        ("src/locks/request.rs", "use crate::locks::Step;", "a circle of imports: locks/"),
        ("src/access/write/edit.rs", "use super::plan::Writes;", "a circle of imports: access/write/"),
        ("engine/src/term.rs", "use crate::Program;", "a circle of imports"),
        ("engine/src/plan/numbering.rs", "use super::execute;", "a circle of imports: plan/"),
        ("src/locks/gate.rs", "fn f() { unsafe {} }", "unsafe belongs in pg/"),
        ("src/loose.rs", "", "loose is in no layer"),
    ],
)
def test_a_breach_is_named(tmp_path, file, line, fault):
    crate = file[: file.index("src/") + 3]
    src = shutil.copytree(ROOT / crate, tmp_path / crate)
    assert list(faults(src)) == []
    with (tmp_path / file).open("a") as source:
        source.write(line)
    assert any(fault in found for found in faults(src))
