# TEMPORARY
from torch_slide.data import sheets


def read_checked(checked, data):  # type: ignore[no-untyped-def]
    return sheets.read_checked(checked, data).labels


def read_answers(path):  # type: ignore[no-untyped-def]
    return [each for each in sheets.read_sheet(path) if each.is_answered()]
