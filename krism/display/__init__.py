"""What a notebook's card and the reports share: pictures, and provenance as rows of text."""
