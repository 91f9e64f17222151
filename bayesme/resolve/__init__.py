"""From a constructor's arguments to a specification and cleaned data. All reading, choosing and refusing is here."""
