//! Hands each of a peer's calls to the part that answers it. Other requests go to `peer_server`.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response, StatusCode};

use super::Cluster;
use super::wire::{self, Call, Claim, Exchange, Ping, Push, PushPull};
use crate::body::Body;
use crate::http2::Inbound;

/// Answers peers' requests for content.
pub(crate) trait Content: Send + Sync + 'static {
    fn serve(self: Arc<Self>, request: Request<Inbound>) -> BoxFuture<'static, Response<Body>>;
}

impl Cluster {
    pub(super) fn dispatch(
        self: &Arc<Self>,
        request: Request<Inbound>,
        content: &Arc<dyn Content>,
    ) -> BoxFuture<'static, Response<Body>> {
        match wire::call_name(&request) {
            Some(_) => Box::pin(self.clone().answer(request)),
            None => content.clone().serve(request),
        }
    }

    async fn answer(self: Arc<Self>, request: Request<Inbound>) -> Response<Body> {
        let Self { peers, purges, .. } = &*self;
        let name = wire::call_name(&request).and_then(|name| str::from_utf8(name).ok());
        match name.unwrap_or_default() {
            Ping::NAME => reply(request, |Ping| async {}).await,
            PushPull::NAME => reply(request, |push_pull| peers.on_push_pull(push_pull)).await,
            Claim::NAME => {
                reply(request, |claim| async {
                    peers.name.on_claim(&peers.members, claim)
                })
                .await
            }
            Exchange::NAME => {
                reply(request, |exchange| async { purges.on_exchange(exchange) }).await
            }
            Push::NAME => reply(request, |push| purges.on_push(peers, push)).await,
            _ => refusal(StatusCode::NOT_IMPLEMENTED),
        }
    }
}

async fn reply<C: Call, F: Future<Output = C::Reply>>(
    request: Request<Inbound>,
    answer: impl FnOnce(C) -> F,
) -> Response<Body> {
    let Ok(call) = wire::read(request.into_body()).await else {
        return refusal(StatusCode::BAD_REQUEST);
    };
    Response::new(Bytes::from(wire::encode(&answer(call).await)).into())
}

fn refusal(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    response
}
