//! Answers a run's DNS queries. Only the name and type of an allowed one go upstream.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::capability::Fallback;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::{Subject, address, host};
use beadle_common::rights::DNS;
use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::company::Companies;
use super::limit::{is_past_limit, too_many};
use super::names::KnownNames;
use super::resolver::{Settings, Upstream};
use super::stand_in;
use crate::decide::{Actor, Capabilities, Decisions, Pipeline, Request, Run};
use crate::events::decision::{Details, Outcome};

const MAX_DATAGRAM: u16 = 4096;
/// For a query over TCP to arrive, and for its answer to be taken.
const PATIENCE: Duration = Duration::from_secs(10);
/// For the host's DNS, where a proxy can do without it. Clients wait for 5 s.
const PATIENCE_BEFORE_PROXY: Duration = Duration::from_secs(2);
const STAND_IN_TTL_SECS: u32 = 60;

/// A name as the rules spell it. `None` if it is not a host name, and so matches no rule.
fn spell(name: &Name) -> Option<String> {
    let labels: Option<Vec<&str>> = name
        .iter()
        .map(|label| str::from_utf8(label).ok().filter(|label| !label.contains('.')))
        .collect();
    host::normalise(&labels?.join("."))
}

/// A stand-in has no IPv6 form.
fn stand_in_records(query: &Query, name: &str) -> Vec<Record> {
    let data = (query.query_type() == RecordType::A).then(|| stand_in::address_of(name).into());
    Vec::from_iter(
        data.map(|data: RData| Record::from_rdata(query.name().clone(), STAND_IN_TTL_SECS, data)),
    )
}

/// Does only `net.ask` cover the name?
pub fn is_asked_about(run: &Run, name: &str) -> bool {
    run.scope().fallback(&Subject::host(name, None), DNS, false) == Some(Fallback::Ask)
}

pub struct Dns {
    pipeline: Rc<Pipeline>,
    capabilities: Rc<Capabilities>,
    upstream: Rc<Upstream>,
    names: Rc<KnownNames>,
    companies: Rc<Companies>,
}

impl Dns {
    pub fn new(
        decisions: &Decisions,
        upstream: Rc<Upstream>,
        names: Rc<KnownNames>,
        companies: Rc<Companies>,
    ) -> Self {
        Self {
            pipeline: decisions.pipeline.clone(),
            capabilities: decisions.capabilities.clone(),
            upstream,
            names,
            companies,
        }
    }

    /// The name under which a query is judged: as asked, or without a search domain if a rule
    /// spells out the short name.
    fn judged_name(&self, run: &Run, asked: String, settings: &Settings) -> String {
        let check = |name: &str| self.capabilities.check(run, &Subject::host(name, None), DNS);
        let is = |name: &str, reason| check(name).is_err_and(|refusal| refusal.reason == reason);
        let denied = settings.shortened(&asked).find(|name| is(name, Reason::Denied));
        let allowed = settings.shortened(&asked).find(|name| {
            // A rule comes before a fallback.
            check(name).is_ok_and(|short| {
                !short.broad
                    && (is(&asked, Reason::Missing)
                        || short.fallback.is_none()
                            && check(&asked).is_ok_and(|long| long.fallback.is_some()))
            })
        });
        denied.or(allowed).unwrap_or(&asked).to_owned()
    }

    /// Why nobody is to be asked about a name. A stand-in would make it exist.
    fn needless_question(&self, run: &Run, name: &str, settings: &Settings) -> Option<Refusal> {
        // A client goes on to its search domains when an allowed name does not exist.
        let was_tried = |short: &str| {
            let rule = self.capabilities.check(run, &Subject::host(short, None), DNS);
            short.contains('.')
                && rule.is_ok_and(|rule| rule.fallback != Some(Fallback::Audit))
                && (!is_asked_about(run, short) || run.may_reveal(short))
        };
        (stand_in::is_no_outside_name(name) || settings.shortened(name).any(was_tried))
            .then(|| Reason::Missing.because("no rule allows it"))
    }

    /// May a name that this host cannot resolve be left to a proxy? A client tries a name under
    /// each search domain until one exists, so only a rule that spells out such a guess, or a bare
    /// name, makes it exist.
    fn may_leave_to_proxy(&self, run: &Run, name: &str, settings: &Settings) -> bool {
        let is_guess = !name.contains('.') || settings.shortened(name).next().is_some();
        let rule = self.capabilities.check(run, &Subject::host(name, None), DNS);
        !stand_in::is_no_outside_name(name)
            && rule.is_ok_and(|rule| !is_guess || !rule.broad || run.may_reveal(name))
    }

    /// The address by which to judge a name that the run has not resolved itself: of several, one
    /// that is not public. `is_for_proxy` says that the run gives the name to a proxy.
    pub async fn address_of(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        name: &str,
        is_for_proxy: bool,
    ) -> Option<IpAddr> {
        // A rule may spell a name without its search domain.
        let settings = self.upstream.settings(run);
        let longer = (settings.search.iter().map(|domain| format!("{name}{domain}")))
            .filter(|_| !is_for_proxy && !name.contains('.'))
            .filter(|long| self.judged_name(run, long.clone(), &settings) == name);
        for spelling in Vec::from_iter(longer.chain([name.into()])) {
            let name = Name::from_ascii(format!("{spelling}.")).ok()?;
            if let found @ Some(_) = self.first_address(run, actor, name, is_for_proxy).await {
                return found;
            }
        }
        None
    }

    async fn first_address(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        name: Name,
        is_for_proxy: bool,
    ) -> Option<IpAddr> {
        for kind in [RecordType::A, RecordType::AAAA] {
            let records = self
                .look_up(run, actor, &Query::query(name.clone(), kind), is_for_proxy)
                .await
                .ok()?;
            let addresses = records.iter().filter_map(|record| record.data.ip_addr());
            let found = addresses.min_by_key(|address| address::is_public(*address));
            if found.is_some() {
                return found.map(|address| address.to_canonical());
            }
        }
        None
    }

    /// A refused name does not exist, so that a client goes on to its next search domain at once.
    async fn look_up(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        query: &Query,
        is_for_proxy: bool,
    ) -> Result<Vec<Record>, ResponseCode> {
        let settings = self.upstream.settings(run);
        let (asked, kind) = (spell(query.name()), query.query_type());
        let target = asked.clone().unwrap_or_else(|| query.name().to_ascii());
        let name = asked.map_or(String::new(), |asked| self.judged_name(run, asked, &settings));
        let request = |name: &str, target: &str| {
            Request::new(DNS, Subject::host(name, None), "query", target.as_bytes(), actor)
                .with(Details::Query { record_type: kind.to_string() })
        };
        let refused = |reason| {
            if reason == Reason::AuditUnavailable {
                ResponseCode::ServFail
            } else {
                ResponseCode::NXDomain
            }
        };
        let is_kept_here =
            is_asked_about(run, &name) && !run.may_reveal(&name) && !run.may_reveal(&target);
        let veto = is_kept_here.then(|| self.needless_question(run, &name, &settings)).flatten();
        let permission = self
            .pipeline
            .decide(run, Request { veto, ..request(&name, &target) })
            .await
            .map_err(|refusal| refused(refusal.reason))?;

        // These records offer HTTP/3 and encrypted ClientHellos, neither of which passes the relay.
        if matches!(kind, RecordType::HTTPS | RecordType::SVCB) {
            return Ok(Vec::new());
        }
        // In lower case, so that the spelling carries nothing out.
        let asking = async {
            let resolver = settings.resolver(&permission).map_err(|error| {
                tracing::warn!("{error}");
                ResponseCode::ServFail
            })?;
            match resolver.lookup(query.name().to_lowercase(), kind).await {
                Ok(found) => Ok(found.answers().to_vec()),
                Err(error) if error.is_nx_domain() => Err(ResponseCode::NXDomain),
                Err(error) if error.is_no_records_found() => Ok(Vec::new()),
                Err(_) => Err(ResponseCode::ServFail),
            }
        };
        let has_proxy =
            is_for_proxy || self.companies.of(run).proxy_for(&[&target], None).is_some();
        // The host's DNS comes first, so that the rules about addresses hold wherever they can.
        let records = if is_kept_here {
            stand_in_records(query, &name)
        } else if has_proxy
            && matches!(kind, RecordType::A | RecordType::AAAA)
            && self.may_leave_to_proxy(run, &target, &settings)
        {
            let found = timeout(PATIENCE_BEFORE_PROXY, asking).await.ok().and_then(Result::ok);
            found.unwrap_or_else(|| stand_in_records(query, &target))
        } else {
            asking.await?
        };
        let aliases = records.iter().filter_map(|record| {
            if let RData::CNAME(alias) = &record.data { spell(&alias.0) } else { None }
        });
        if let Some(alias) = aliases
            .into_iter()
            .find(|alias| run.scope().denied(&Subject::host(alias, None)).intersects(DNS))
        {
            let refusal = Reason::Denied
                .because(format!("it is an alias of {alias}, which a deny rule covers"));
            return Err(refused(
                self.pipeline.refuse(run, request(&alias, &target), refusal).await.reason,
            ));
        }
        let addresses: Vec<IpAddr> =
            records.iter().filter_map(|record| record.data.ip_addr()).collect();
        if !addresses.is_empty() {
            // The next broker learns them from here.
            let answered = self.pipeline.conclude(
                run,
                &permission,
                Outcome::Resolved { name: name.clone(), addresses: addresses.clone() },
                None,
            );
            answered.await.map_err(|refusal| refused(refusal.reason))?;
        }
        for address in addresses {
            [&target, &name].iter().for_each(|name| self.names.learn(run, name, address));
        }
        Ok(records)
    }

    /// `None` if it is not even a query.
    pub async fn answer(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        bytes: &[u8],
        over_udp: bool,
    ) -> Option<Vec<u8>> {
        let request = Message::from_vec(bytes)
            .ok()
            .filter(|request| request.metadata.message_type == MessageType::Query);
        let mut response =
            Message::response(u16::from_be_bytes(*bytes.first_chunk()?), OpCode::Query);
        response.metadata.recursion_available = true;
        let well_formed = |request: &Message| {
            request.metadata.op_code == OpCode::Query
                && matches!(&request.queries[..], [query] if query.query_class() == DNSClass::IN)
        };
        let Some(request) = request.filter(well_formed) else {
            self.pipeline
                .refuse(
                    run,
                    Request::plain("net.dns", "query", b"(malformed)", actor),
                    Reason::Malformed.because("not a DNS query for one name"),
                )
                .await;
            response.metadata.response_code = ResponseCode::FormErr;
            return response.to_vec().ok();
        };
        let query = &request.queries[0];
        let look_up = async {
            if !is_past_limit(run) {
                return self.look_up(run, actor, query, false).await;
            }
            let name = spell(query.name()).unwrap_or_default();
            self.pipeline
                .refuse(run, Request::plain("net.dns", "query", name.as_bytes(), actor), too_many())
                .await;
            Err(ResponseCode::ServFail)
        };
        match tokio::select! { found = look_up => found, () = run.closing() => return None } {
            Ok(records) => response.answers = records,
            Err(code) => response.metadata.response_code = code,
        }
        response.metadata.recursion_desired = request.metadata.recursion_desired;
        response.add_query(query.clone());
        if request.edns.is_some() {
            response.edns.insert(Edns::new()).set_max_payload(MAX_DATAGRAM);
        }
        let whole = response.to_vec().ok()?;
        let fits = !over_udp || whole.len() <= request.max_payload().min(MAX_DATAGRAM).into();
        if fits {
            Some(whole)
        } else {
            truncate(response, request.max_payload().min(MAX_DATAGRAM).into())
        }
    }

    pub async fn serve_stream(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        mut stream: TcpStream,
    ) -> Option<()> {
        loop {
            let read = async {
                let mut query = vec![0; stream.read_u16().await.ok()?.into()];
                stream.read_exact(&mut query).await.ok().map(|_| query)
            };
            let query = timeout(PATIENCE, read).await.ok()??;
            let answer = self.answer(run, actor, &query, false).await?;
            let framed = [&u16::try_from(answer.len()).ok()?.to_be_bytes()[..], &answer].concat();
            timeout(PATIENCE, stream.write_all(&framed)).await.ok()?.ok()?;
        }
    }
}

/// Keeps the answers that fit: musl before 1.2.4 never asks again over TCP, and uses those.
fn truncate(mut response: Message, room: usize) -> Option<Vec<u8>> {
    response.metadata.truncation = true;
    loop {
        response.answers.truncate(response.answers.len() * 3 / 4);
        let bytes = response.to_vec().ok()?;
        if bytes.len() <= room || response.answers.is_empty() {
            return Some(bytes);
        }
    }
}
