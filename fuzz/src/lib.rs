//! What the fuzz targets have in common.

/// Makes a program of one of the targets in [`isis_lab::fuzz`].
#[macro_export]
macro_rules! target {
    ($name:ident) => {
        libfuzzer_sys::fuzz_target!(
            init: isis_lab::fuzz::$name.write_seeds(env!("CARGO_MANIFEST_DIR")),
            |data: &[u8]| (isis_lab::fuzz::$name.run)(data)
        );
    };
}
