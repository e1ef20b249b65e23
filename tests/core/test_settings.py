from typing import Annotated

import pytest
from pydantic import Field

from jaxepi import InputError
from jaxepi.core.run import recording
from jaxepi.core.settings import Settings, TableSettings, load_settings, override


class Model(Settings):
    label: str
    rate: float = Field(1.0, gt=0)
    lag: int | list[Annotated[int, Field(ge=0)]] = 0
    table: TableSettings = TableSettings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_model_file_reads_as_any_editor_saves_it(tmp_path, encoding, newline):
    (path := tmp_path / "m.toml").write_text('# Modèle\nlabel\xa0= "âgé"\nrate = 2\n', encoding, newline=newline)
    with recording() as record:
        assert load_settings(Model, path) == Model(label="âgé", rate=2)
    assert bool(record.warnings) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('label = "a"\nrte = 2', r"m\.toml: Unknown setting 'rte'\. Did you mean 'rate'"),
        ('label = "a"\nsheet = 2', r"Did you mean 'table\.sheet'"),
        ('label = "a"\nrate = -2', "'rate' is '-2'. It should be greater than 0"),
        ('label = "a"\nrate = nan', "'rate' is 'nan'"),
        ("rate = 2", "'label' is missing"),
        ('label = "a"\nrate = 0,5', "line 2.*'rate = 0,5'.*point for decimals"),
        ("label = “a”", "straight quotation marks"),
        (r'label = "C:\data"', "forward slashes"),
        ("labl = 1\nrte = 2\nx.y = 3", r"Unknown setting 'labl'\. Did you mean 'label'\? Also unknown: rte, x\.y\.$"),
        (
            'label = "a"\nlag = [1, -2]',
            r"toml: The setting 'lag\.1' is '-2'\. It should be greater than or equal to 0\.$",
        ),
        ('label = "a"\ntable.missing = "-1,999"', r"a list as \[1, 2\]"),
    ],
)
def test_a_fault_names_the_setting_and_the_remedy(tmp_path, text, message):
    (path := tmp_path / "m.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_settings(Model, path)


def test_an_option_overrides_the_model_but_must_not_clash_with_an_override():
    assert load_settings(Model, {"label": "a", "rate": 2}, {"rate": 3}, {"label": "b", "rate": None}) == Model(
        label="b", rate=3
    )
    with pytest.raises(InputError, match="'rate' is given both"):
        load_settings(Model, {"label": "a"}, {"rate": 3}, {"rate": 4})


def test_overrides_reach_into_sections_and_lists_and_leave_the_original():
    content = {"a": {"b": 1, "c": 2}, "flows": [{"rate": 1}, {"rate": 2}]}
    changes = {"a": {"b": 5}, "flows.1.rate": 3, "truth.ratio[dose=0.5]": 4, 'sizes."1.5"': 6}
    assert override(content, changes) == {
        "a": {"b": 5, "c": 2},
        "flows": [{"rate": 1}, {"rate": 3}],
        "truth": {"ratio[dose=0.5]": 4},
        "sizes": {"1.5": 6},
    }
    assert content["a"] == {"b": 1, "c": 2}


@pytest.mark.parametrize("key", ["flows.2.rate", "flows.0.rate.x", "a..b", ".", "", "a." * 5000 + "a"])
def test_a_key_that_leads_nowhere_is_refused(key):
    with pytest.raises(InputError, match="Cannot set"):
        override({"flows": [{"rate": 1}]}, {key: 1})
