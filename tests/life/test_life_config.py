"""Which filter and which tuning a config and a cell file ask for."""

import pytest

from bms_core import BmsError, load_cell, load_config, save_cell
from bms_core.cell.life_tuning import UNFITTED, LifeTuning
from cells import plain_cell, rich_cell


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({}, "life-ekf"),
        ({"sensors": {"current_offset_a": 0.1}, "bias": {"current": False}}, "life-ekf"),
        ({"tuning": {"initial_soc_sigma": 0.1}}, "life-ekf"),
        ({"tuning": {"voltage_noise_v": 0.1}}, "ekf"),
        ({"bias": {"current": True}}, "ekf"),
        ({"tuning": {"voltage_noise_v": 0.1}, "filter": "life-ekf"}, "life-ekf"),
    ],
)
def test_settings_of_the_plain_filters_keep_their_filter(keys, name):
    assert load_config(**keys).filter == name


def test_a_cell_without_an_error_table_gets_the_cautious_tuning():
    assert (plain_cell().life, rich_cell().life) == (UNFITTED, LifeTuning())
    assert load_config(model={"model_error": False}).effective_cell().life == UNFITTED
    changed = load_config(cell=plain_cell(), life_tuning={"capacity_sigma": 0.1}).effective_cell()
    assert changed.life == UNFITTED.replace(capacity_sigma=0.1)


def test_a_partial_life_tuning_means_the_same_once_saved(tmp_path):
    cell = plain_cell().replace(life_tuning={"capacity_sigma": 0.1})
    save_cell(cell, tmp_path / "cell.toml")
    assert load_cell(tmp_path / "cell.toml").life == UNFITTED.replace(capacity_sigma=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sensors": {"current_gain_error": 2.0}}, "sensors.current_gain_error"),
        ({"sensors": {"current_ofset_a": 0.1}}, "did you mean current_offset_a"),
        ({"life_tuning": {"capacity_sigma": -1.0}}, "life_tuning: capacity_sigma"),
        ({"charger": {"voltage_v": 25.2}}, "one cell's limits"),
        ({"charger": {"signals_complete": True}, "filter": "ekf"}, "needs filter life-ekf"),
        ({"bias": {"voltage": True}, "filter": "life-ekf"}, r"give their size in \[sensors\]"),
    ],
)
def test_a_bad_setting_is_named(keys, message):
    with pytest.raises(BmsError, match=message):
        load_config(**keys)
