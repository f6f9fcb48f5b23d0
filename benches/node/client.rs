//! A connection in the Redis protocol or in etcd's gRPC, behind one interface.

use std::time::Duration;

use tokio::net::TcpStream;

use crate::{grpc, resp};

pub(crate) type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
pub(crate) type Pair = (Vec<u8>, Vec<u8>);

/// Longer than a node tries, so that its own error comes first.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(crate) enum Protocol {
    Redis,
    /// A serializable read is answered by one member, and a linearizable one consults a quorum.
    Etcd {
        serializable: bool,
    },
}

/// Where clients connect, and what they speak there.
#[derive(Clone)]
pub(crate) struct Target {
    pub protocol: Protocol,
    pub addresses: Vec<String>,
}

pub(crate) enum Client {
    Redis(resp::Connection),
    Etcd(grpc::Connection),
}

/// Runs clients on the calling thread.
pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    actix_rt::Runtime::new().expect("a runtime").block_on(work)
}

async fn in_time<T>(request: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    tokio::time::timeout(PATIENCE, request).await.map_err(|_| format!("no answer in {PATIENCE:?}"))?
}

impl Target {
    /// Successive clients go to successive servers.
    pub(crate) async fn connect(&self, nth: usize) -> Outcome<Client> {
        in_time(async {
            let stream = TcpStream::connect(&self.addresses[nth % self.addresses.len()]).await?;
            stream.set_nodelay(true)?;
            Ok(match self.protocol {
                Protocol::Redis => Client::Redis(resp::Connection::new(stream)),
                Protocol::Etcd { serializable } => {
                    Client::Etcd(grpc::Connection::new(stream, serializable).await?)
                }
            })
        })
        .await
    }
}

impl Client {
    pub(crate) async fn put(&mut self, key: &[u8], value: &[u8]) -> Outcome {
        match self {
            Self::Redis(redis) => in_time(redis.store(&[b"SET", key, value])).await,
            Self::Etcd(etcd) => in_time(etcd.put(key, value)).await,
        }
    }

    pub(crate) async fn put_expiring(&mut self, key: &[u8], value: &[u8], lifetime: Duration) -> Outcome {
        let Self::Redis(redis) = self else { return Err("nothing expires in etcd".into()) };
        in_time(redis.store(&[b"PSETEX", key, lifetime.as_millis().to_string().as_bytes(), value])).await
    }

    pub(crate) async fn put_many(&mut self, pairs: &[Pair]) -> Outcome {
        if let Self::Redis(redis) = self {
            let mut command = vec![&b"MSET"[..]];
            command.extend(pairs.iter().flat_map(|(key, value)| [&key[..], value]));
            return in_time(redis.store(&command)).await;
        }
        for (key, value) in pairs {
            self.put(key, value).await?;
        }
        Ok(())
    }

    pub(crate) async fn delete_many(&mut self, keys: &[Vec<u8>]) -> Outcome {
        let Self::Redis(redis) = self else { return Err("nothing is deleted from etcd".into()) };
        in_time(redis.delete(keys)).await
    }

    /// Shows `visit` the value of `start`, or else each value from there up to `end`.
    pub(crate) async fn read(
        &mut self,
        start: &[u8],
        end: Option<&[u8]>,
        visit: impl FnMut(&[u8]),
    ) -> Outcome {
        match self {
            Self::Redis(redis) => in_time(redis.read(start, end, visit)).await,
            Self::Etcd(etcd) => in_time(etcd.read(start, end, visit)).await,
        }
    }
}
