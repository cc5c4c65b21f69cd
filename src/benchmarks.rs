//! What bench/hit_path.rs needs of the private code.

use std::net::Ipv4Addr;

use http::{Request, Response};
use http_body_util::BodyExt;

use crate::Node;
use crate::edge::Arrival;

/// Hands a GET to the node's edge with no socket in between, and reads the whole response.
pub async fn get(node: &Node, request: Request<()>) -> Response<usize> {
    let arrival = Arrival {
        address: Ipv4Addr::LOCALHOST.into(),
        is_tls: false,
        is_one_of_many: false,
    };
    let response = node
        .edge()
        .serve(request.map(|()| Default::default()), arrival);
    let (head, mut body) = response.await.into_parts();
    let mut length = 0;
    while let Some(Ok(frame)) = body.frame().await {
        length += frame.data_ref().map_or(0, |data| data.len());
    }
    Response::from_parts(head, length)
}
