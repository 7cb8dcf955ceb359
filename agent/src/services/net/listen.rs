//! A connection from the outside to a run's listener. It is relayed too, so that it is counted.

use std::net::SocketAddr;
use std::rc::Rc;

use beadle_authority::pattern::Subject;
use beadle_common::rights::LISTEN;

use super::relay::{Relay, spent};
use crate::decide::{Actor, Pipeline, Request, Run};
use crate::enforce::network::HeldConnection;
use crate::events::decision::Details;

pub async fn admit(
    pipeline: &Pipeline,
    relay: &Relay,
    run: &Rc<Run>,
    actor: &Actor,
    (client, at): (SocketAddr, SocketAddr),
    mut held: Box<dyn HeldConnection>,
) {
    let request =
        Request::new(LISTEN, Subject::address(at), "accept", at.to_string().as_bytes(), actor)
            .with(Details::Inbound { peer: client });
    let Ok(permission) = pipeline.decide(run, Request { veto: spent(run), ..request }).await else {
        return;
    };
    let joining = async {
        let (inside, outside) = (held.dial_listener().await?, held.accept().await?);
        rustix::net::sockopt::set_socket_keepalive(&outside, true)?;
        Ok((inside, outside))
    };
    if let Some(pair) = relay.join(run, &permission, joining).await {
        relay.relay(run, &permission, pair, async |_| Ok(())).await;
    }
}
