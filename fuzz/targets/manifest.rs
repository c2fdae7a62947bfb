#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| drop(lookback_core::fuzzing::manifest(bytes)));
