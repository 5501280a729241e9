"""A session under review: overlay another, replay it, export it."""

from typing import ClassVar

from textual.binding import Binding, BindingType

from rig.store import Session
from rig.tui.screens.catalogue import Catalogue
from rig.tui.screens.session import SessionScreen


class RecordScreen(SessionScreen):
    """The pages of a session, with the reviewer's keys."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("o", "overlay", "Overlay"),
    ]

    def action_overlay(self) -> None:
        """Choose a session to draw behind this one, or stop drawing it."""

        def chosen(session: Session) -> None:
            self.app.pop_screen()
            self.timeline.overlay = session
            self.open(self.signals)

        if self.timeline.overlay:
            self.timeline.overlay = None
            self.plotter.wake()
        else:
            self.app.push_screen(Catalogue(self.desk, f"Overlay on #{self.session_id}", chosen))
