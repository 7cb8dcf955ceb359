//! The two questions that `helm uninstall` waits for.

use std::time::Duration;

use anyhow::{Result, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::api;

/// The API cannot select by RuntimeClass.
const LIVE_PODS: &str =
    "/api/v1/pods?limit=100&fieldSelector=status.phase!%3DSucceeded,status.phase!%3DFailed";
const NAMES_SHOWN: usize = 10;

/// Without their broker such pods would lose the network, and nothing would log them.
pub async fn require_unused(runtime_class: &str) -> Result<()> {
    let (mut users, mut next) = (Vec::new(), String::new());
    loop {
        let page: Value = api::get(&format!("{LIVE_PODS}&continue={next}")).await?;
        let pods = page["items"].as_array().into_iter().flatten();
        users.extend(pods.filter(|pod| pod["spec"]["runtimeClassName"] == runtime_class).map(
            |pod| {
                let part = |name: &str| pod["metadata"][name].as_str().unwrap_or_default();
                format!("{}/{}", part("namespace"), part("name"))
            },
        ));
        match page["metadata"]["continue"].as_str().filter(|token| !token.is_empty()) {
            Some(token) => next = utf8_percent_encode(token, NON_ALPHANUMERIC).to_string(),
            None => break,
        }
    }
    ensure!(
        users.is_empty(),
        "the RuntimeClass {runtime_class} is in use (pods: {}, such as {}); delete them, and uninstall again",
        users.len(),
        users[..users.len().min(NAMES_SHOWN)].join(", ")
    );
    Ok(())
}

/// Helm itself waits for no hook but a pod or a job.
pub async fn await_nodes(namespace: &str, daemon_set: &str) -> Result<()> {
    let path = format!("/apis/apps/v1/namespaces/{namespace}/daemonsets/{daemon_set}");
    let mut last_news = String::new();
    loop {
        let news = match api::get::<Value>(&path).await {
            Ok(found) => {
                let status = &found["status"];
                let (ready, all) = (&status["numberReady"], &status["desiredNumberScheduled"]);
                if status["observedGeneration"].is_number() && ready == all {
                    return Ok(());
                }
                format!("{ready} of {all} nodes are clear; see the pods of {daemon_set}")
            }
            // A node that runs the API server may be restarting its containerd.
            Err(error) => format!("{error:#}"),
        };
        if news != last_news {
            eprintln!("beadle: {news}");
        }
        last_news = news;
        tokio::time::sleep(Duration::from_secs(3)).await;
    }
}
