//! Compressing a body as it streams, on threads that serve no requests.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::stream::try_unfold;
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::body::{Body, BoxError};
use crate::semantics::Compression;

// The first client waits for the result, so each level is where more effort stops paying.
const GZIP_LEVEL: u32 = 6;
const BROTLI_LEVEL: u32 = 5;
const ZSTD_LEVEL: i32 = 6;
/// A window of 512 KiB, which keeps an encoder to a few MiB.
const WINDOW_BITS: u32 = 19;
/// The most input that one job on a compression thread takes.
const BATCH: usize = 256 * 1024;

/// Compresses `source`. `threads` limits how many bodies are being worked on at one moment.
/// The `permit` is held for as long as the encoder lives.
pub(crate) fn compress(
    source: Body,
    compression: Compression,
    threads: Arc<Semaphore>,
    permit: OwnedSemaphorePermit,
) -> Body {
    let frames = try_unfold(Some((source, None, permit)), move |state| {
        let threads = Arc::clone(&threads);
        async move {
            let Some((mut source, encoder, permit)) = state else {
                return Ok::<_, BoxError>(None);
            };
            let (input, is_last) = read(&mut source).await?;
            let _turn = threads.acquire().await?;
            let work = tokio::task::spawn_blocking(move || {
                encoder
                    .map_or_else(|| Encoder::new(compression), Ok)?
                    .encode(&input, is_last)
            });
            let (output, encoder) = work.await??;
            let state = encoder.map(|encoder| (source, Some(encoder), permit));
            Ok(Some((Frame::data(output.into()), state)))
        }
    });
    Body::stream(StreamBody::new(frames))
}

/// Reads the buffered input, or else the next chunk. Also says whether the body has ended.
async fn read(source: &mut Body) -> Result<(Vec<Bytes>, bool), BoxError> {
    let (mut input, mut size) = (Vec::new(), 0);
    let mut next = source.frame().await;
    while let Some(frame) = next {
        let chunk = frame?.into_data().unwrap_or_default();
        size += chunk.len();
        input.push(chunk);
        if source.is_end_stream() {
            break;
        } else if size >= BATCH {
            return Ok((input, false));
        }
        match source.frame().now_or_never() {
            Some(ready) => next = ready,
            None => return Ok((input, false)),
        }
    }
    Ok((input, true))
}

enum Encoder {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
}

impl Encoder {
    fn new(compression: Compression) -> io::Result<Self> {
        Ok(match compression {
            Compression::Gzip => Self::Gzip(flate2::write::GzEncoder::new(
                Vec::new(),
                flate2::Compression::new(GZIP_LEVEL),
            )),
            Compression::Zstd => {
                let mut encoder = zstd::Encoder::new(Vec::new(), ZSTD_LEVEL)?;
                encoder.window_log(WINDOW_BITS)?;
                Self::Zstd(encoder)
            }
            Compression::Brotli => Self::Brotli(Box::new(brotli::CompressorWriter::new(
                Vec::new(),
                16 * 1024,
                BROTLI_LEVEL,
                WINDOW_BITS,
            ))),
        })
    }

    /// The output so far, and the encoder unless the body has ended.
    fn encode(mut self, input: &[Bytes], is_last: bool) -> io::Result<(Vec<u8>, Option<Self>)> {
        let writer: &mut dyn Write = match &mut self {
            Self::Gzip(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
            Self::Brotli(encoder) => encoder,
        };
        input.iter().try_for_each(|chunk| writer.write_all(chunk))?;
        if is_last {
            return Ok((self.finish()?, None));
        }
        // The source may pause now, so flush what readers can already have.
        writer.flush()?;
        let output = std::mem::take(match &mut self {
            Self::Gzip(encoder) => encoder.get_mut(),
            Self::Zstd(encoder) => encoder.get_mut(),
            Self::Brotli(encoder) => encoder.get_mut(),
        });
        Ok((output, Some(self)))
    }

    fn finish(self) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip(encoder) => encoder.finish(),
            Self::Zstd(encoder) => encoder.finish(),
            Self::Brotli(encoder) => Ok(encoder.into_inner()),
        }
    }
}
