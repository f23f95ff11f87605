"""Tables as they come: files of any format, frames of any library, labels and missing codes."""
