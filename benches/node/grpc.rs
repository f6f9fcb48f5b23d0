//! The two calls of etcd's gRPC that the workloads need.

use bytes::{Bytes, BytesMut};
use http::Uri;
use prost::Message;
use tokio::net::TcpStream;

use crate::client::Outcome;

/// Before each message are a flag for compression and its length.
const PREFIX_LEN: usize = 5;

pub(crate) struct Connection {
    requests: h2::client::SendRequest<Bytes>,
    serializable: bool,
    put: Uri,
    range: Uri,
    body: BytesMut,
}

/// Both `PutRequest` (key, value) and `RangeRequest` (key, range_end, serializable).
#[derive(Message)]
struct Request {
    #[prost(bytes, tag = 1)]
    key: Vec<u8>,
    #[prost(bytes, tag = 2)]
    second: Vec<u8>,
    #[prost(bool, tag = 7)]
    serializable: bool,
}

#[derive(Message)]
struct Response {
    #[prost(message, repeated, tag = 2)]
    pairs: Vec<KeyValue>,
}

#[derive(Message)]
struct KeyValue {
    #[prost(bytes = "bytes", tag = 5)]
    value: Bytes,
}

impl Connection {
    pub(crate) async fn new(stream: TcpStream, serializable: bool) -> Outcome<Self> {
        let (requests, connection) = h2::client::Builder::new()
            .initial_window_size(1 << 22)
            .initial_connection_window_size(1 << 24)
            .handshake(stream)
            .await?;
        actix_rt::spawn(connection);
        let put = Uri::from_static("http://localhost/etcdserverpb.KV/Put");
        let range = Uri::from_static("http://localhost/etcdserverpb.KV/Range");
        Ok(Self { requests, serializable, put, range, body: BytesMut::new() })
    }

    pub(crate) async fn put(&mut self, key: &[u8], value: &[u8]) -> Outcome {
        let request = Request { key: key.into(), second: value.into(), serializable: false };
        self.call(self.put.clone(), request).await.map(drop)
    }

    pub(crate) async fn read(
        &mut self,
        start: &[u8],
        end: Option<&[u8]>,
        visit: impl FnMut(&[u8]),
    ) -> Outcome {
        let second = end.unwrap_or_default().into();
        let request = Request { key: start.into(), second, serializable: self.serializable };
        let response = self.call(self.range.clone(), request).await?;
        response.pairs.iter().map(|pair| &pair.value[..]).for_each(visit);
        Ok(())
    }

    async fn call(&mut self, method: Uri, request: Request) -> Outcome<Response> {
        let mut message = Vec::with_capacity(PREFIX_LEN + request.encoded_len());
        message.push(0);
        message.extend(u32::try_from(request.encoded_len())?.to_be_bytes());
        request.encode(&mut message)?;
        let head =
            http::Request::post(method).header("content-type", "application/grpc").header("te", "trailers");
        std::future::poll_fn(|context| self.requests.poll_ready(context)).await?;
        let (response, mut upload) = self.requests.send_request(head.body(())?, false)?;
        upload.send_data(message.into(), true)?;

        let mut download = response.await?.into_body();
        self.body.clear();
        while let Some(chunk) = download.data().await.transpose()? {
            download.flow_control().release_capacity(chunk.len())?;
            self.body.extend_from_slice(&chunk);
        }
        let trailers = download.trailers().await?.unwrap_or_default();
        if trailers.get("grpc-status").is_none_or(|status| status != "0") {
            return Err(format!("etcd refused a call: {trailers:?}").into());
        }
        Ok(Response::decode(self.body.split().freeze().split_off(PREFIX_LEN))?)
    }
}
