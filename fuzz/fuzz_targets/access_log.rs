#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| hourgate::fuzzing::access_log(bytes));
