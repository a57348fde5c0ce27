#![no_main]

isis_fuzz::target!(LIST);
