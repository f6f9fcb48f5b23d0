//! A connection in the Redis protocol or in etcd's gRPC. Neither copies what it reads.

use bytes::{Bytes, BytesMut};
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub(crate) enum Client {
    Redis(TcpStream, BytesMut),
    Etcd(h2::client::SendRequest<Bytes>),
}

/// etcd's `PutRequest` (key, value) and `RangeRequest` (key, range_end), which is linearizable by default.
#[derive(Message)]
struct Request {
    #[prost(bytes, tag = 1)]
    key: Vec<u8>,
    #[prost(bytes, tag = 2)]
    second: Vec<u8>,
}

#[derive(Message)]
struct Response {
    #[prost(bytes = "bytes", repeated, tag = 2)]
    pairs: Vec<Bytes>,
}

impl Client {
    pub(crate) async fn connect(address: &str, is_etcd: bool) -> Self {
        let stream = TcpStream::connect(address)
            .await
            .and_then(|stream| stream.set_nodelay(true).map(|()| stream))
            .expect("a connection");
        if !is_etcd {
            return Self::Redis(stream, BytesMut::new());
        }
        let handshake = h2::client::Builder::new()
            .initial_window_size(1 << 22)
            .initial_connection_window_size(1 << 24)
            .handshake(stream);
        let (requests, connection) = handshake.await.expect("HTTP/2");
        actix_rt::spawn(connection);
        Self::Etcd(requests)
    }

    pub(crate) async fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.ask(["SET", "Put"], vec![key, value]).await;
    }

    pub(crate) async fn put_many(&mut self, pairs: Vec<(Vec<u8>, Vec<u8>)>) {
        if let Self::Redis(..) = self {
            self.ask(["MSET", ""], pairs.into_iter().flat_map(<[Vec<u8>; 2]>::from).collect()).await;
        } else {
            for (key, value) in pairs {
                self.put(key, value).await;
            }
        }
    }

    /// Returns how many keys were found, as does [`Self::scan`].
    pub(crate) async fn get(&mut self, key: Vec<u8>) -> usize {
        self.ask(["GET", "Range"], vec![key]).await
    }

    pub(crate) async fn scan(&mut self, start: Vec<u8>, end: Vec<u8>) -> usize {
        self.ask(["RANGE", "Range"], vec![start, end]).await
    }

    async fn ask(&mut self, [command, method]: [&str; 2], arguments: Vec<Vec<u8>>) -> usize {
        match self {
            Self::Redis(stream, reply) => {
                stream
                    .write_all(&redis::cmd(command).arg(arguments).get_packed_command())
                    .await
                    .expect("a write");
                reply.clear();
                loop {
                    reply.reserve(1 << 16);
                    assert!(stream.read_buf(reply).await.expect("a read") > 0, "the server hung up");
                    if let Some(keys) = keys_in(reply) {
                        return keys;
                    }
                }
            }
            Self::Etcd(requests) => {
                call(requests.clone(), method, arguments).await.expect("an answer from etcd")
            }
        }
    }
}

/// `None` until the reply is whole.
fn keys_in(mut reply: &[u8]) -> Option<usize> {
    let (mut missing, mut strings) = (1, 0usize);
    while missing > 0 {
        let (line, rest) = reply.split_at(reply.iter().position(|&byte| byte == b'\n')? + 1);
        let number =
            str::from_utf8(&line[1..line.len() - 2]).ok().and_then(|digits| digits.parse::<usize>().ok());
        (missing, strings, reply) = match (line[0], number) {
            (b'-', _) => panic!("{}", line.escape_ascii()),
            (b'*', Some(items)) => (missing - 1 + items, strings, rest),
            (b'$', Some(len)) => (missing - 1, strings + 1, rest.get(len + 2..)?),
            _ => (missing - 1, strings, rest),
        };
    }
    Some(strings.div_ceil(2))
}

async fn call(
    requests: h2::client::SendRequest<Bytes>,
    method: &str,
    mut arguments: Vec<Vec<u8>>,
) -> Result<usize, Box<dyn std::error::Error>> {
    let message =
        Request { key: arguments.remove(0), second: arguments.pop().unwrap_or_default() }.encode_to_vec();
    let head = http::Request::post(format!("http://localhost/etcdserverpb.KV/{method}"))
        .header("content-type", "application/grpc")
        .header("te", "trailers");
    let (response, mut upload) = requests.ready().await?.send_request(head.body(())?, false)?;
    upload.send_data([&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into(), true)?;
    let (mut download, mut body) = (response.await?.into_body(), BytesMut::new());
    while let Some(chunk) = download.data().await.transpose()? {
        download.flow_control().release_capacity(chunk.len())?;
        body.extend_from_slice(&chunk);
    }
    download
        .trailers()
        .await?
        .filter(|trailers| trailers.get("grpc-status").is_some_and(|status| status == "0"))
        .ok_or("the call failed")?;
    Ok(Response::decode(body.freeze().split_off(5))?.pairs.len())
}
