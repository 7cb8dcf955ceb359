//! What the gateway answers with.

use std::io;

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::Api;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{Either, Full};
use hyper::body::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};
use serde_json::json;

pub type Reply = Response<Either<Full<Bytes>, UnsyncBoxBody<Bytes, io::Error>>>;

/// In the provider's own shape. Only a provider that cannot be reached is worth another try.
pub fn error_reply(api: Api, refusal: &Refusal, is_passing: bool) -> Reply {
    let (status, kind, googles) = match refusal.reason {
        _ if is_passing => (StatusCode::BAD_GATEWAY, "api_error", "UNAVAILABLE"),
        Reason::Malformed => (StatusCode::BAD_REQUEST, "invalid_request_error", "INVALID_ARGUMENT"),
        Reason::UnknownMethod => (StatusCode::NOT_FOUND, "not_found_error", "NOT_FOUND"),
        _ => (StatusCode::FORBIDDEN, "permission_error", "PERMISSION_DENIED"),
    };
    let message = format!("Beadle: {refusal}");
    let body = match api {
        Api::Anthropic => json!({"type": "error", "error": {"type": kind, "message": message}}),
        Api::OpenAi => {
            json!({"error": {"message": message, "type": kind, "param": null, "code": refusal.reason}})
        }
        Api::Gemini => {
            json!({"error": {"code": status.as_u16(), "message": message, "status": googles}})
        }
    };
    let mut reply = Response::new(Either::Left(Full::from(body.to_string())));
    *reply.status_mut() = status;
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    reply.headers_mut().insert(
        "x-should-retry",
        HeaderValue::from_static(if is_passing { "true" } else { "false" }),
    );
    reply
}
