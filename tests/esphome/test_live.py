"""ESPHome's real host program and its real client, on loopback. One file, so it is built once."""

import base64
import io
import json
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import kriglet
from kriglet.cli.main import main
from kriglet.codegen.esphome import COMPONENT, describe
from kriglet.codegen.folder import Export
from kriglet.hil import esphome as esphome_link
from kriglet.hil.device import open_device
from kriglet.hil.update import push, revert, send_blob
from kriglet.trainer.core.errors import DeviceError

HERE = Path(__file__).parent
PAGE = (HERE.parents[1] / "docs" / "guides" / "home-assistant.md").read_text()
TRAIN, CHECK, VERIFY, UPDATE = (
    list(map(shlex.split, block.splitlines()))
    for block in re.findall(r"```sh\n(.*?)```", PAGE, re.S)
)
BLOCK, CARD, STATION, LEARNING = re.findall(r"```yaml\n(.*?)```", PAGE, re.S)
KEY = bytes(range(32))
KEY_TEXT = base64.b64encode(KEY).decode()
NOW, SILENT = 1_750_000_000, np.inf
LEVELS = {
    "day": list("0123456"),
    "room": ["12", "Hall", 'café "*/ \\', "living room"],
    "heating": ["comfort", "eco"],
    "window": ["off", "on"],
    "floor": ["ground", "upper"],
}


def cheap(true, humidity, gain=1.3):
    return gain * true * (1 + 2 * np.maximum(humidity - 60, 0) ** 2 / 1600) + 2


def write_history(path, seed, gain):
    """Five days of a dust sensor, a hygrometer and a reference, each at its own uneven times."""
    rng, rows = np.random.default_rng(seed), ["entity_id,state,last_changed"]
    for entity, every in (
        ("balcony_pm25", 120),
        ("balcony_humidity", 200),
        ("reference_pm25", 300),
    ):
        at = np.cumsum(rng.uniform(0.5, 1.5, 5 * 86400 // every)) * every
        true = 20 + 10 * np.sin(at / 7001) + 6 * np.sin(at / 2903)
        humidity = 65 + 25 * np.sin(at / 13751)
        values = {120: cheap(true, humidity, gain), 200: humidity, 300: true}[every]
        states = (values + rng.normal(0, 0.7, len(at))).round(1).astype(str).astype(object)
        states[rng.random(len(at)) < 0.02] = "unavailable"
        times = pd.to_datetime(NOW + at, unit="s").strftime("%Y-%m-%dT%H:%M:%S.%f")
        rows += [f"sensor.{entity},{s},{t[:-3]}Z" for s, t in zip(states, times, strict=True)]
    path.write_text("\n".join(rows) + "\n")


def traffic(first, hours, seed):
    times = pd.date_range(first, periods=hours, freq="h", tz="Europe/Paris")
    rng = np.random.default_rng(seed)
    mean = (30 + 25 * np.sin(times.hour.to_numpy() / 3.8)) * np.exp(
        np.sin(np.arange(hours) / 9) / 3
    )
    return pd.DataFrame({"time": times, "north": rng.poisson(mean), "south": rng.poisson(mean / 2)})


def rooms():
    """A skewed target, which every level moves."""
    rng = np.random.default_rng(0)
    codes = {name: rng.integers(len(levels), size=200) for name, levels in LEVELS.items()}
    hour = rng.uniform(0, 24, 200)
    power = np.exp(sum(codes.values()) / 4 + np.sin(hour / 3.82) + rng.normal(0, 0.3, 200))
    labels = {name: np.array(LEVELS[name])[codes[name]] for name in codes}
    return pd.DataFrame({"hour": hour, **labels, "power": power})


@pytest.fixture(scope="module")
def folder(tmp_path_factory, frozen):
    """The guide's export, and one for each other model of node.yaml."""
    folder = tmp_path_factory.mktemp("esphome")
    write_history(folder / "history.csv", seed=0, gain=1.3)
    with chdir(folder):
        assert [main(command[1:]) for command in TRAIN] == [0, 0]
        shutil.copytree("pm", "built-in")  # The guide goes on to export over it.
        kriglet.export(frozen / "tree.kriglet", "city", name="city", flash="4K")
        traffic("2025-02-03", 24 * 21, seed=0).to_csv("street.csv", index=False)
        zone = "--time-zone Europe/Paris"
        assert main(f"train counts street.csv {zone} -o street.kriglet".split()) == 0
        kriglet.export("street.kriglet", "street", serve=["north"])
        rooms().to_csv("rooms.csv", index=False)
        flags = f"--inputs hour,{','.join(LEVELS)} --categories day --periodic hour=24"
        assert main(f"train gp rooms.csv {flags} --target power -o rooms.kriglet".split()) == 0
        kriglet.export("rooms.kriglet", "rooms", flash="16K")
    air = describe(Export.open(frozen / "export-spacetime-watched").program, "air")
    (path := folder / "air" / COMPONENT / "model.json").parent.mkdir(parents=True)
    path.write_text(json.dumps(air))
    return folder


@pytest.fixture(scope="module")
def program(folder, build_host):
    config, guide = yaml.safe_load((HERE / "node.yaml").read_text()), yaml.safe_load(BLOCK)
    # The host has no encryption, which a relay adds.
    own = guide.pop("kriglet") | yaml.safe_load(LEARNING)
    config["kriglet"].append(own | {"id": "pm", "push": {"unencrypted": True}})
    (folder / "host.yaml").write_text(
        yaml.safe_dump(config | guide).replace("VALUE", "!lambda return value;")
    )
    return build_host(folder / "host.yaml")


@pytest.fixture
def node(program, start_host):
    return start_host(program, NOW)


def predicted(export, **inputs):
    with kriglet.connect(export, "host") as device:
        return device.predict(export, inputs)


def test_the_guide_leads_to_a_calibrated_sensor(folder, node, relay, esphome, cli, monkeypatch):
    monkeypatch.chdir(folder)
    Path("secrets.yaml").write_text(f'wifi: !include x.yaml\napi_encryption_key: "{KEY_TEXT}"\n')
    own = {
        "esphome": {"name": "balcony"},
        "esp8266": {"board": "d1_mini"},
        "wifi": {"ap": {}},
        "api": {"encryption": {"key": KEY_TEXT}},
        "sensor": [{"platform": "template", "id": name} for name in ("raw_pm25", "humidity")],
    }
    address = relay(node, KEY).address + "/pm"

    def run(commands):
        for _, *words in commands:
            outcome = cli(*(word.replace("esphome://balcony.local", address) for word in words))
            assert outcome.status == 0, outcome.err
            assert KEY_TEXT not in outcome.out + outcome.err

    def errors(gain):
        cases = [(true, humidity) for true in (12, 20, 28) for humidity in (50, 70, 85)]
        given = [[cheap(true, humidity, gain), humidity] for true, humidity in cases]
        found = [node.do("feed", now=NOW, values=values)["PM25 calibrated"] for values in given]
        return np.abs(np.subtract(found, [true for true, _ in cases]))

    Path("secrets.yaml").rename("kept")
    Path("balcony.yaml").write_text(yaml.safe_dump(own) + BLOCK)
    esphome(*CHECK[0][1:])
    own["sensor"] += yaml.safe_load(STATION)["sensor"]
    Path("balcony.yaml").write_text(yaml.safe_dump(own) + BLOCK + LEARNING)
    esphome(*CHECK[0][1:])
    Path("kept").rename("secrets.yaml")
    assert CHECK[1] == ["esphome", "run", "balcony.yaml"]  # for which the host program stands
    run(VERIFY)
    assert errors(1.3).max() < 1.5 < errors(0.9).min()
    shown = {entity.split("balcony_")[1] for entity in yaml.safe_load(CARD)["entities"]}
    assert shown <= {name.lower().replace(" ", "_") for name in node.do()}
    write_history(Path("newer.csv"), seed=1, gain=0.9)
    run(UPDATE)
    assert errors(0.9).max() < 1.5


def test_it_learns_as_predict_does_across_restarts(folder, node):
    rng, times = np.random.default_rng(0), NOW + 86400 * np.arange(10, 34)
    true, humidity = np.float32(rng.uniform((12, 45), (28, 85), (len(times), 2)).T)
    seen = np.where(np.arange(len(times)) % 2, true, np.nan).astype(np.float32)
    given = np.float32([cheap(true, humidity, 1.6), humidity, seen]).astype(float)
    rows = pd.DataFrame(given.T, columns=[*TRAIN[0][7].split(","), "seen"])
    rows["time"] = pd.to_datetime(times, unit="s")
    with kriglet.connect(folder / "built-in", "host") as device:
        expected = device.predict(folder / "built-in", rows, learn="seen")
    names = {"mean": "calibrated", "std": "deviation", "offset": "offset", "gain": "gain"}
    names["age_days"] = "calibration age"
    for row, now in enumerate(times.tolist()):
        states = node.do("feed", now=now, values=given[:2, row].tolist())
        for column, name in names.items():
            assert states[f"PM25 {name}"] == np.float32(expected[column][row]), (row, name)
        if row % 4 == 1:
            node.do("feed", now=now, values=[SILENT] * 6 + [given[2, row]])
        elif row % 4 == 3:
            node.do("teach", value=given[2, row])
        if row in (9, 15):
            node.stop(gently=row == 9)
            node.start(now)
        if row == 18:
            summary = kriglet.verify(folder / "built-in", node.address + "/pm", queries=100).summary
            assert summary["passed"] and summary["checks"][-1]["check"] == "drift"
    assert (
        np.abs(expected["mean"] - true)[:2].min() > 2 > np.abs(expected["mean"] - true)[-4:].max()
    )
    assert node.do()["PM25 gain"] != 1 == node.do("forget")["PM25 gain"]
    node.stop()
    assert node.start(now).do()["PM25 gain"] == 1


def test_published_values_equal_predict_until_an_input_fails(folder, node):
    assert np.isnan(node.do()["city mean"])
    longitudes = np.float32([10.01, 10.05, 10.0912, 25]).astype(float)
    expected = predicted(folder / "city", latitude=[60.0512345] * 4, longitude=longitudes)
    assert expected["outside"].tolist() == [0, 0, 0, 1]
    assert {"low", "high"} <= set(expected)
    expected["surprise"] = (900 - expected["mean"]) / expected["std"]
    for row, longitude in enumerate(longitudes):
        states = node.do("feed", now=NOW, values=[longitude, 900])
        for name, column in expected.items():
            assert states[f"city {name}"] == np.float32(column[row]), name
    failed = node.do("feed", now=NOW, values=[np.nan])
    assert np.isnan([state for name, state in failed.items() if "city" in name]).all()
    assert node.do("feed", now=NOW, values=[10.05])["city mean"] == np.float32(expected["mean"][1])
    time.sleep(2.2)
    assert np.isnan(node.do()["city mean"])


def test_categories_and_the_clock_in_its_zone_are_inputs(folder, program, start_host):
    node = start_host(program, now=0)
    usual = {"label": "Hall", "option": "eco", "is_open": True}
    assert np.isnan(node.do("say", **usual)["rooms mean"])  # until the clock is set
    cases = [
        ("2025-01-12 23:30", " living   ROOM ", "eco", True),
        ("2025-07-01 06:15", LEVELS["room"][2], "Comfort", False),
        ("2025-07-02 00:00", "12.0", "eco", False),
        ("2025-07-03 12:00", "attic", "boost", True),
    ]
    local = pd.DatetimeIndex([case[0] for case in cases], tz="America/New_York")
    _, labels, options, are_open = zip(*cases, strict=True)
    expected = predicted(
        folder / "rooms",
        **{"hour": local.hour + local.minute / 60, "day": local.day_of_week, "room": labels},
        **{"heating": options, "window": np.where(are_open, "on", "off"), "floor": ["upper"] * 4},
    )
    assert (expected["high"] - expected["mean"] > expected["mean"] - expected["low"]).all()
    for row, (_, label, option, is_open) in enumerate(cases):
        node.do("feed", now=int(local[row].timestamp()), values=[])
        states = node.do("say", label=label, option=option, is_open=is_open)
        for name in ("mean", "low", "high"):
            assert states[f"rooms {name}"] == np.float32(expected[name][row]), (label, name)
    assert np.isnan(node.do("say", **usual | {"label": "unavailable"})["rooms mean"])


def forecast(cli, export, table, sensor):
    table.to_csv("readings.csv", index=False)
    outcome = cli("forecast", export, "readings.csv", "--device", "host")
    rows = pd.read_csv(io.StringIO(outcome.out), dtype={"sensor": str})
    rows = rows[rows.sensor == sensor].assign(hour=rows.time.str[:13])
    return rows.drop_duplicates("hour").set_index("hour")  # An hour comes twice in autumn.


@pytest.mark.parametrize("first", ["2025-03-27", "2025-10-23"], ids=["spring", "autumn"])
def test_a_replayed_week_equals_forecast_across_restarts(folder, program, start_host, cli, first):
    week = traffic(first, 168, seed=1)
    week.loc[120, "north"] = 5000
    expected = forecast(cli, folder / "street", week, "north")
    hours = week.time.dt.strftime("%Y-%m-%d %H")
    starts, totals = [int(t.timestamp()) for t in week.time], week.north.cumsum()
    node = start_host(program, starts[0])
    states = node.do("feed", now=starts[0], values=[SILENT, SILENT, 0, 0])
    for row, start in enumerate(starts):
        right, is_new = expected.loc[hours[row]], not hours.duplicated()[row]
        for name in ("mean", "low", "high") * is_new:
            assert states[f"street {name}"] == np.float32(right[name]), (hours[row], name)
        if row == 100:  # A deep sleep in mid-step.
            node.do("feed", now=start + 1200, values=[SILENT, SILENT, totals[row] - 1])
        if row in (50, 100):
            node.stop(gently=row == 100)
            node.start(now=start + 1200 * (row == 100))
        values = [SILENT, SILENT, totals[row], week.south[row]]
        std, states = states["street std"], node.do("feed", now=start + 3600, values=values)
        if is_new:
            surprise = (week.north[row] - right["mean"]) / std
            assert states["street surprise"] == pytest.approx(surprise, rel=1e-5)
            assert states["street doubted"] == (row == 120)


def test_a_counter_that_restarts_counts_for_the_time_that_it_was_heard(program, start_host):
    def surprise(*reports):
        start = int(pd.Timestamp("2025-03-04T06:00+01:00").timestamp())
        node = start_host(program, start)
        for second, total in reports:
            states = node.do("feed", now=start + second, values=[SILENT, SILENT, total])
        return states["street surprise"]

    assert abs(surprise((0, 500), (1200, 519), (2400, 0), (3600, 19))) < 1
    assert surprise((0, 500), (3600, 505)) < -2
    assert np.isnan(surprise((3000, 0), (3600, 10)))


def test_spacetime_equals_forecast_with_gaps_and_a_place(frozen, program, start_host, cli):
    export = Export.open(frozen / "export-spacetime-watched")
    steps = export.program.last + 1 + np.arange(30)
    values = (14 - 4 * np.cos(np.arange(30)[:, None] / 5 + [0, 0.3])).round()
    values[10:13, 0] = values[20, 1] = np.nan
    times = export.program.reader.clock.times(steps)
    table = pd.DataFrame({"time": times.format(), "s0": values[:, 0], "s1": values[:, 1]})
    own, place = (forecast(cli, export.path, table, name) for name in ("s0", "5000,5000"))
    starts = (times.local - 5.5 * 3600).astype(int).tolist()
    node = start_host(program, starts[0])
    for row, start in enumerate(starts):
        if row == 22:  # It wakes, and its sensors are read before it has the time.
            node.stop(gently=True)
            node.start(now=0).do("feed", now=0, values=[SILENT] * 4 + list(values[row] - 1))
            node.do("feed", now=start, values=[SILENT] * 4 + [np.nan])
        else:
            node.do("feed", now=start, values=[SILENT] * 4 + list(values[row] - 1))
        states = node.do("feed", now=start + 900, values=[SILENT] * 4 + list(values[row] + 1))
        right = [*own.iloc[row][["mean", "low", "high"]], place["mean"].iloc[row]]
        found = [states[f"air {name}"] for name in ("mean", "low", "high", "place")]
        assert found == pytest.approx(right, rel=1e-6)
        if row in (7, 15):
            node.stop(gently=True)
            if row == 7:  # What an earlier version saved here. This model's area comes first.
                (flash,) = node.home.rglob("*.kriglet")
                flash.write_bytes((frozen / "esphome-state.bin").read_bytes())
            node.start(now=start + 1000)


def test_ten_thousand_queries_verify_and_leave_the_filter_alone(folder, program, start_host, cli):
    verified, other = (start_host(program, NOW) for _ in range(2))
    result = cli("verify", folder / "city", "--device", f"{verified.address}/city", "--json").json
    assert (result["passed"], result["port"], result["mismatches"]) == (True, "esphome", 0)
    assert result["queries"] >= 10_000
    for hour in range(4):
        if hour == 3:
            assert kriglet.verify(
                folder / "street", f"{verified.address}/street", queries=300
            ).passed
        values = [SILENT, SILENT, 70 * hour]
        states = [n.do("feed", now=NOW + 3600 * hour, values=values) for n in (verified, other)]
        assert states[0]["street mean"] == states[1]["street mean"]


@pytest.fixture(scope="module")
def four(frozen, tmp_path_factory):
    return kriglet.export(
        frozen / "tree.kriglet", tmp_path_factory.mktemp("4"), flash="3K", nodes=4
    )


def test_a_push_that_is_cut_off_at_any_stage_leaves_a_whole_model(
    folder, four, node, relay, monkeypatch
):
    old, new, direct = Export.open(folder / "city"), four.node(0), f"{node.address}/city"
    counter = relay(node)
    push(new, f"{counter.address}/city")
    assert counter.actions >= 6
    monkeypatch.setattr(esphome_link, "_SECONDS_TO_RECONNECT", 0)
    held = []
    for stage in [(n, arrived) for n in range(2, counter.actions + 1) for arrived in (False, True)]:
        with open_device(direct) as device:
            revert(device)
        cut = relay(node, on_action=lambda *now, stage=stage: now >= stage)
        with pytest.raises(DeviceError, match="stopped answering"):
            push(new, f"{cut.address}/city")
        node.stop()
        node.start(NOW)
        with open_device(direct) as device:
            held.append(new if device.holds(new) else old)
            device.require(held[-1])
            calls = held[-1].program.checks(40, seed=0)[0].calls
            assert device.run(calls) == held[-1].program.reference(calls)
    assert [export is new for export in held] == [False] * (len(held) - 3) + [True] * 3


def test_a_push_carries_on_over_a_connection_that_keeps_dropping(four, node, relay):
    flaky = relay(node, on_action=lambda number, arrived: arrived and number % 2 == 0)
    assert push(four.node(1), f"{flaky.address}/city")["changed"]


def test_a_fleet_is_pushed_and_verified_with_one_command_each(four, program, start_host, cli):
    nodes = [start_host(program, NOW) for _ in range(4)]
    rows = "".join(f"{number},{node.address}/city\n" for number, node in enumerate(nodes))
    Path("fleet.csv").write_text("node,device\n" + rows)
    pushed = cli("push", four.path, "--fleet", "fleet.csv", "--json").json
    assert [row["changed"] for row in pushed["nodes"]] == [True] * 4
    result = cli("verify", four.path, "--fleet", "fleet.csv", "--queries", 2000, "--json").json
    assert result["passed"] and len(result["nodes"]) == 4
    means = [node.do("feed", now=NOW, values=[10.05])["city mean"] for node in nodes]
    assert np.isfinite(means).sum() == 1  # Only the place's owner has an answer.


def test_refusals_name_their_cause(folder, node, cli):
    def refusal(export, model):
        outcome = cli("push", folder / export, "--device", f"{node.address}/{model}")
        assert outcome.status
        return outcome.err

    assert 'other inputs. This one has "hour", "day"' in refusal("rooms", "city")
    assert 'has the models "air", "city", "pm", "rooms", "street"' in refusal("city", "")
    with (
        open_device(f"{node.address}/rooms") as device,
        pytest.raises(DeviceError, match="push: true"),
    ):
        send_blob(device, Export.open(folder / "city").program.blob)
    assert "from ESPHome" in cli("flash", folder / "city", "--device", node.address).err


def test_doctor_predict_and_the_plugin_reach_a_node(folder, four, node, cli):
    address, city = f"{node.address}/city", folder / "city"
    assert "(esphome) runs model" in cli("doctor", "--device", address).out
    Path("places.csv").write_text("latitude,longitude\n60.05,10.05\n60.02,10.08\n")
    remote, local = (cli("predict", city, "places.csv", "--device", d) for d in (address, "host"))
    assert remote.status == 0 and remote.out == local.out
    Path("test_mine.py").write_text(
        "def test(kriglet_device): assert kriglet_device.identity.pushed"
    )
    flags = [f"--kriglet-device={address}", f"--kriglet-export={four.node_path(2)}"]
    assert b"1 passed" in subprocess.check_output([sys.executable, "-m", "pytest", *flags])


def test_keys_are_explained_and_never_shown(node, relay, cli, monkeypatch, caplog):
    caplog.set_level("DEBUG")
    locked, wrong = relay(node, KEY).address + "/city", base64.b64encode(bytes(32)).decode()

    def doctor(address, key=None):
        monkeypatch.setenv("KRIGLET_ESPHOME_KEY", key or "")
        outcome = cli("doctor", "--device", address, "--json")
        for secret in (KEY_TEXT[:30], wrong[:30]):
            assert secret not in outcome.out + outcome.err + caplog.text
        return json.loads(outcome.out)["checks"][-1]["detail"]

    assert "runs model" in doctor(locked, KEY_TEXT)
    assert "needs its encryption key" in doctor(locked)
    assert "has another encryption key" in doctor(locked, wrong)
    assert "does not take up encryption" in doctor(node.address, KEY_TEXT)
    assert "is not an encryption key" in doctor(locked, KEY_TEXT[:-2])
    for address in (f"{locked}?key={KEY_TEXT}", f"esphome://{KEY_TEXT}@127.0.0.1"):
        assert "with no key in it" in doctor(address)
    Path("secrets.yaml").write_text(f"balcony: {KEY_TEXT}\n")
    assert "runs model" in doctor(f"{locked}?secret=balcony", wrong)
    Path("secrets.yaml").write_text(f'api_encryption_key: "{KEY_TEXT}\nnext: 1')
    assert "not valid YAML" in doctor(locked)


def test_a_node_that_is_down_or_not_kriglets_gets_its_cause(node, monkeypatch):
    def cause(port):
        with pytest.raises(DeviceError) as caught, open_device(f"esphome://127.0.0.1:{port}"):
            pass
        return str(caught.value)

    with monkeypatch.context() as patch:
        patch.setattr(esphome_link, "_ACTION_PREFIX", "absent_")
        assert "runs ESPHome without kriglet" in cause(node.port)
    node.stop()
    assert "takes no connection" in cause(node.port)
    monkeypatch.setattr(esphome_link, "_CONNECT_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        assert "does not answer" in cause(mute.getsockname()[1])
