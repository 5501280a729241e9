"""Small questions. They show foreign text only as `Text`, never as markup."""

from collections.abc import Mapping
from typing import ClassVar, TypeVar

from rich.text import Text
from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical
from textual.screen import ModalScreen
from textual.widgets import Input, Static

from rig.text import printable
from rig.tui.drawing import palette
from rig.tui.drawing.layout import styled

_Answer = TypeVar("_Answer")


def key_hints(hints: Mapping[str, str], separator: str = "   ") -> Static:
    """Keys and what they do."""
    parts = (Text.assemble((key, palette.ACCENT), f" {what}") for key, what in hints.items())
    return Static(Text(separator).join(parts), classes="hints")


class Dialog(ModalScreen[_Answer | None]):
    """A box with a title and some words. Escape leaves it with no answer."""

    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss")]

    def __init__(self, title: str, words: str = "") -> None:
        super().__init__(classes="dialog")
        self._heading = title
        self._words = words

    def compose(self) -> ComposeResult:
        """The box."""
        with Vertical():
            yield Static(styled(self._heading, palette.STRONG))
            if self._words:
                yield Static(Text(printable(self._words)), classes="words")
            yield from self.compose_body()

    def compose_body(self) -> ComposeResult:
        """What is under the words."""
        raise NotImplementedError


class Choice(Dialog[str]):
    """Answered by one key. Unless that is an answer, the stop key works as it does anywhere."""

    def __init__(self, title: str, words: str, choices: Mapping[str, str]) -> None:
        super().__init__(title, words)
        self._choices = choices

    def compose_body(self) -> ComposeResult:
        """The keys."""
        yield key_hints({**self._choices, "esc": "Go back"})

    async def on_key(self, event: events.Key) -> None:
        """Take an answer."""
        key = event.key.lower()
        if key in (*self._choices, "s") and self.is_active:
            event.stop()
            self.dismiss(key if key in self._choices else None)
            if key not in self._choices:
                await self.app.run_action("stop")


class Prompt(Dialog[str]):
    """Answered by a line of text."""

    def __init__(self, title: str, words: str, verb: str, value: str = "") -> None:
        super().__init__(title, words)
        self._verb = verb
        self._value = value

    def compose_body(self) -> ComposeResult:
        """The line to type in."""
        yield Input(self._value, max_length=2000, select_on_focus=False, compact=True)
        yield key_hints({"enter": self._verb, "esc": "Cancel"})

    def on_input_submitted(self, event: Input.Submitted) -> None:
        """Take the answer."""
        if self.is_active:
            self.dismiss(event.value.strip() or None)
