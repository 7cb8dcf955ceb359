//! The broker's own answer to a request that it does not pass on.

use http_body_util::{Either, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};

/// A server's answer, or the broker's own.
pub type Reply = Response<Either<Incoming, Full<Bytes>>>;

pub fn reply(status: StatusCode, words: impl std::fmt::Display) -> Reply {
    let mut response = Response::new(Either::Right(Full::from(format!("Beadle: {words}\n"))));
    *response.status_mut() = status;
    // git shows the words only with this.
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    response
}
