"""`push` and `deploy` as a user runs them."""

from kriglet.hil.device import connect


def test_a_push_needs_no_compiler_and_a_second_changes_nothing(
    start_node, field, other_field, cli, monkeypatch, tmp_path
):
    port = start_node(field)
    monkeypatch.setenv("PATH", str(tmp_path))
    refused = cli("verify", other_field.path, "--device", port)
    assert (refused.status, "kriglet push" in refused.err) == (1, True)
    first, second = (cli("push", other_field.path, "--device", port, "--json").json for _ in "12")
    assert (first["changed"], first["previous_model_id"]) == (True, field.program.blob.label)
    assert not second["changed"]
    assert cli("verify", other_field.path, "--device", port, "--queries", 200).status == 0


def test_a_push_to_an_emulator_starts_from_no_model(field, emulated, cli):
    result = cli("push", field.path, "--device", emulated, "--json").json
    assert (result["changed"], result["previous_model_id"]) == (True, None)
    assert result["model_id"] == field.program.blob.label


def test_deploy_pushes_to_a_board_that_runs_kriglet(start_node, field, cli, tmp_path):
    table, port = tmp_path / "levels.csv", start_node(field)
    table.write_text("x,level\n" + "".join(f"{x},{x * x}\n" for x in range(30)))
    arguments = ("deploy", "gp", table, "--inputs", "x", "--target", "level", "-o", tmp_path / "n")
    result = cli(*arguments, "--device", port, "--queries", 100, "--json").json
    assert (result["passed"], result["device"], result["install"]["method"]) == (True, port, "push")
    with connect(tmp_path / "n", port) as device:
        assert abs(device.predict(tmp_path / "n", {"x": [10]})["mean"][0] - 100) < 5


def test_deploy_refuses_a_wrong_port_before_training(plugged_in, cli, tmp_path):
    outcome = cli("deploy", "tree", "unread.csv", "--target", "y", "--device", tmp_path / "tty")
    assert "there is no port" in outcome.err
