import pickle

from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import argument, as_flags, joined, message


def test_python_and_a_command_each_get_their_own_spelling():
    remedy = message("Raise {--buffer}, or pass {off}.", off=argument("flip", False))
    whole = joined([message("{given} is {n:,}.", given=argument("seed", 3), n=1000), "", remedy])
    assert whole == "seed=3 is 1,000. Raise buffer, or pass flip=False."
    assert as_flags(whole) == "--seed=3 is 1,000. Raise --buffer, or pass --noflip."
    assert whole.arguments == ("seed", "flip", "buffer")


def test_users_text_is_never_taken_for_an_argument():
    name = "{--seed} --buffer buffer {"
    said = message("No class {name}. See {--seed}.", name=name)
    assert said == f"No class {name}. See seed."
    assert as_flags(said) == f"No class {name}. See --seed."


def test_an_error_keeps_its_arguments_between_processes():
    error = InputError(message("Lower {--factor} for {name}.", name="{a}"))
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.arguments) == ("Lower factor for {a}.", ("factor",))
    assert copy.message.as_flags == "Lower --factor for {a}."
