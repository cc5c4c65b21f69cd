#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| treering::fuzz::peer_header(input));
