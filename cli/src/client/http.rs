//! Blocking HTTP to the daemon, which tells one that has nothing to say yet from one that is frozen.
//!
//! A reply can rightly take an hour, so no fixed timeout will do. Instead, whenever a connection is
//! quiet, the daemon is asked for `/health` on another.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use futures::{TryStreamExt, stream};
use kith_transport::http::{plain_client, root_cause};
use reqwest::{Body, Method, RequestBuilder, Response, Upgraded};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::runtime::{self, Runtime};
use tokio::sync::{Notify, mpsc};
use tokio::time::sleep;
use tokio_util::io::StreamReader;

const QUIET_TIME: Duration = Duration::from_secs(4);
const PROBE_TIMEOUT: Duration = Duration::from_secs(8);
const UPLOAD_CHUNK: usize = 256 * 1024;

/// The body of a response.
pub(crate) type ResponseBody = Watched<Box<dyn AsyncRead + Send + Unpin>>;

/// An HTTP client for one daemon. Each wait fails if the daemon stops responding.
pub(super) struct Http {
    address: SocketAddr,
    client: reqwest::Client,
    /// It has no thread of its own, and runs on whichever is waiting.
    runtime: Runtime,
    /// Notified whenever the daemon has taken more of an upload.
    progress: Arc<Notify>,
}

impl Http {
    pub(super) fn new(address: SocketAddr) -> io::Result<Arc<Self>> {
        let client = plain_client().build().map_err(io::Error::other)?;
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Arc::new(Self { address, client, runtime, progress: Arc::default() }))
    }

    pub(super) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("http://{}{path}", self.address))
    }

    /// Sends a request, and waits for the head of its response.
    pub(super) fn send(&self, request: RequestBuilder) -> io::Result<Response> {
        self.wait(async { request.send().await.map_err(|error| root_cause(&error)) })
    }

    /// A request's body, which a thread reads from `source` as fast as the daemon takes it.
    pub(super) fn upload(&self, mut source: impl Read + Send + 'static) -> Body {
        let (sender, mut chunks) = mpsc::channel(1);
        let progress = self.progress.clone();
        thread::spawn(move || {
            let mut buffer = vec![0; UPLOAD_CHUNK];
            loop {
                let chunk = match source.read(&mut buffer) {
                    Ok(0) => return,
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    read => read.map(|count| buffer[..count].to_vec()),
                };
                let has_failed = chunk.is_err();
                if sender.blocking_send(chunk).is_err() || has_failed {
                    return;
                }
                progress.notify_one();
            }
        });
        Body::wrap_stream(stream::poll_fn(move |cx| chunks.poll_recv(cx)))
    }

    /// A response's body. Reading fails with `UnexpectedEof` if that is cut short.
    pub(super) fn body(self: &Arc<Self>, response: Response) -> ResponseBody {
        let cut = |error| io::Error::new(ErrorKind::UnexpectedEof, root_cause(&error));
        let reader = StreamReader::new(response.bytes_stream().map_err(cut));
        Watched { stream: Box::new(reader), http: self.clone() }
    }

    /// Takes over the connection of a response with the status 101.
    pub(super) fn upgrade(self: &Arc<Self>, response: Response) -> io::Result<Duplex> {
        let upgraded = self.wait(async { response.upgrade().await.map_err(io::Error::other) })?;
        let (reader, writer) = tokio::io::split(upgraded);
        Ok(Duplex {
            reader: Watched { stream: reader, http: self.clone() },
            writer: Watched { stream: writer, http: self.clone() },
        })
    }

    fn wait<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let advice = "the daemon is not responding: its process is suspended, stuck, or out of file \
            descriptors. Resume or restart it. It may then still carry out this request";
        let mut work = pin!(work);
        self.runtime.block_on(async {
            loop {
                tokio::select! {
                    biased;
                    outcome = &mut work => return outcome,
                    () = self.progress.notified() => {}
                    () = self.frozen() => return Err(io::Error::new(ErrorKind::TimedOut, advice)),
                }
            }
        })
    }

    /// Ends once a probe has timed out, and the connection has stayed quiet for a while longer.
    ///
    /// By then a stream has had a keep-alive, so it outlives a daemon's running out of descriptors,
    /// which only stops new connections.
    async fn frozen(&self) {
        loop {
            sleep(QUIET_TIME).await;
            let probe = self.request(Method::GET, "/health").timeout(PROBE_TIMEOUT).send().await;
            if probe.is_err_and(|error| error.is_timeout()) {
                return sleep(QUIET_TIME).await;
            }
        }
    }
}

/// The two directions of a connection that has left HTTP for another protocol.
pub(crate) struct Duplex {
    pub(crate) reader: Watched<ReadHalf<Upgraded>>,
    pub(crate) writer: Writer,
}

/// The direction of a [`Duplex`] that leads to the daemon.
pub(crate) type Writer = Watched<WriteHalf<Upgraded>>;

/// A blocking stream to or from the daemon, which fails with `TimedOut` if that stops responding.
pub(crate) struct Watched<T> {
    stream: T,
    http: Arc<Http>,
}

impl Writer {
    /// Tells the daemon that nothing more will be written.
    pub(crate) fn shut_down(&mut self) -> io::Result<()> {
        self.http.wait(self.stream.shutdown())
    }
}

impl<T: AsyncRead + Unpin> Read for Watched<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.http.wait(self.stream.read(buffer))
    }
}

impl<T: AsyncWrite + Unpin> Write for Watched<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.http.wait(self.stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.http.wait(self.stream.flush())
    }
}
