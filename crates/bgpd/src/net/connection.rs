//! One TCP connection and its two buffers.

use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

/// How much is read at a time: some seven hundred UPDATEs, which are decoded in well under a millisecond.
const READ_LEN: usize = 64 * 1024;
/// How long a closing connection may take to deliver its NOTIFICATION.
const LINGER: Duration = Duration::from_secs(2);
/// Beyond so many, one is reset at once: a neighbor that keeps connecting must not use up our files.
const MAX_LINGERING: usize = 2048;

pub(super) struct Connection {
    pub(super) stream: TcpStream,
    pub(super) input: BytesMut,
    /// Whole messages, of which the first `written` bytes have left.
    pub(super) output: Vec<u8>,
    written: usize,
}

pub(super) enum Progress {
    Read,
    Wrote,
}

impl Connection {
    pub(super) fn new(stream: TcpStream) -> Self {
        Self { stream, input: BytesMut::new(), output: Vec::new(), written: 0 }
    }

    /// Writes, or else reads, if the socket lets us. The end of the stream is an error.
    pub(super) fn poll(&mut self, context: &mut Context<'_>, may_read: bool) -> Poll<io::Result<Progress>> {
        let blocked =
            |result: &io::Result<usize>| matches!(result, Err(error) if error.kind() == io::ErrorKind::WouldBlock);
        let mut write_error = None;
        while !self.output.is_empty() && self.stream.poll_write_ready(context)?.is_ready() {
            match self.stream.try_write(&self.output[self.written..]) {
                result if blocked(&result) => {}
                Ok(len) => {
                    self.written += len;
                    if self.written == self.output.len() {
                        (self.output, self.written) = (Vec::new(), 0);
                    }
                    return Poll::Ready(Ok(Progress::Wrote));
                }
                Err(error) => {
                    write_error = Some(error);
                    break;
                }
            }
        }
        // After a failed write, what is still to be read may be the NOTIFICATION that says why. So the error waits
        // until all is read, and the next write meets it again.
        if !may_read {
            return Poll::Pending;
        }
        loop {
            if write_error.is_none() {
                ready!(self.stream.poll_read_ready(context))?;
            }
            if self.input.capacity() - self.input.len() < READ_LEN / 16 {
                self.input.reserve(READ_LEN);
            }
            return Poll::Ready(match (self.stream.try_read_buf(&mut self.input), write_error.take()) {
                (Ok(1..), _) => Ok(Progress::Read),
                (_, Some(error)) => Err(error),
                (result, None) if blocked(&result) => continue,
                (result, None) => result.and(Err(io::Error::other("the neighbor closed the connection"))),
            });
        }
    }

    /// Sends what is left and closes. Closing with unread input would send a reset, which can overtake it.
    pub(super) async fn close(mut self) {
        static LINGERING: Semaphore = Semaphore::const_new(MAX_LINGERING);
        let place = LINGERING.try_acquire();
        let farewell = async {
            self.stream.write_all(&self.output[self.written..]).await?;
            self.stream.shutdown().await?;
            while self.stream.read(&mut [0; 4096]).await? > 0 {}
            io::Result::Ok(())
        };
        if tokio::time::timeout(if place.is_ok() { LINGER } else { Duration::ZERO }, farewell).await.is_err() {
            // Without a reset, a neighbor that is not reading would never learn that the session is over.
            let _ = socket2::SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        }
    }
}
