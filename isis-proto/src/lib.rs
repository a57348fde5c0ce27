//! IS-IS without I/O: bytes and the time go in; frames, deadlines and events come out.
