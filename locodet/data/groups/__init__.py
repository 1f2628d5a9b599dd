"""Images that belong together: copies, frames of one video, tiles of one slide."""
