//! The `[compression]` settings.

use bytesize::ByteSize;

use super::reader::Reader;
use super::value::{flag, size};

#[derive(Clone, Debug)]
pub(crate) struct Compression {
    pub enabled: bool,
    pub min_size: u64,
    pub private: bool,
}

impl Compression {
    pub(super) fn read(r: &mut Reader) -> Self {
        let settings = Self {
            enabled: r.get("compression.enabled", "true", flag),
            min_size: r.get("compression.min_size", "512B", size(ByteSize::b(1))),
            private: r.get("compression.private", "false", flag),
        };
        if settings.private && !settings.enabled {
            r.refuse(
                "compression.private",
                "has no effect while `compression.enabled` is off",
            );
        }
        settings
    }
}
