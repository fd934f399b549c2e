"""Tables, figures and the page, with the published figures kept apart. matplotlib lives here."""
