//! The running kernel's own description of its structures and hooks.

use anyhow::{Context, Result, bail};
use beadle_common::layout::{FIELD_COUNT, FIELDS, Field, MAY_BE_ABSENT};
use btf_rs::{Btf, Struct, Type};

use crate::sys::arch::TABLE;

pub const FILE: &str = "/sys/kernel/btf/vmlinux";

pub struct Types(Btf);

impl Types {
    pub fn load() -> Result<Self> {
        // From a file the parser would seek, and so read again, for each name.
        let parse = || anyhow::Ok(Btf::from_bytes(&std::fs::read(FILE)?)?);
        Ok(Self(parse().with_context(|| format!("cannot read {FILE}"))?))
    }

    /// Looks through typedefs and qualifiers.
    fn bare(&self, mut kind: Type) -> Result<Type> {
        while matches!(
            kind,
            Type::Typedef(_)
                | Type::Const(_)
                | Type::Volatile(_)
                | Type::Restrict(_)
                | Type::TypeTag(_)
        ) {
            kind = self.0.resolve_chained_type(
                kind.as_btf_type().context("a qualifier qualifies nothing")?,
            )?;
        }
        Ok(kind)
    }

    /// A member's offset in bits, and its type. It may lie in an anonymous struct or union.
    fn member(&self, owner: &Struct, name: &str) -> Option<(u32, Type)> {
        owner.members.iter().find_map(|member| {
            let kind = self.bare(self.0.resolve_chained_type(member).ok()?).ok()?;
            match (self.0.resolve_name(member).unwrap_or_default().as_str(), &kind) {
                ("", Type::Struct(inner) | Type::Union(inner)) => self
                    .member(inner, name)
                    .map(|(offset, kind)| (member.bit_offset() + offset, kind)),
                (found, _) => (found == name).then(|| (member.bit_offset(), kind)),
            }
        })
    }

    /// An `expected_size` of 0 is any.
    pub fn offset(&self, owner: &str, path: &[&str], expected_size: usize) -> Option<u32> {
        let locate = |mut kind: Type| {
            let mut bits = 0;
            for name in path {
                let (Type::Struct(inner) | Type::Union(inner)) = &kind else { return None };
                let (offset, member) = self.member(inner, name)?;
                (bits, kind) = (bits + offset, member);
            }
            let size = match &kind {
                Type::Ptr(_) => 8,
                Type::Int(number) => number.size(),
                Type::Struct(inner) | Type::Union(inner) => inner.size(),
                _ => 0,
            };
            (bits % 8 == 0 && (expected_size == 0 || size == expected_size)).then_some(bits / 8)
        };
        self.0.resolve_types_by_name(owner).ok()?.into_iter().find_map(locate)
    }

    pub fn has(&self, field: Field) -> bool {
        let (owner, path, size) = FIELDS[field as usize];
        self.offset(owner, path, size).is_some()
    }

    /// The table that the hooks read kernel memory by.
    pub fn offsets(&self) -> Result<[u32; FIELD_COUNT]> {
        let mut offsets = [0; FIELD_COUNT];
        for (index, (owner, path, size)) in FIELDS.iter().enumerate() {
            match self.offset(owner, path, *size) {
                Some(found) => offsets[index] = found,
                None if MAY_BE_ABSENT.iter().any(|field| *field as usize == index) => {}
                None => bail!(
                    "this kernel's {owner}.{} is not as the hooks expect; use a newer Beadle, or a Linux from {} to 7.3",
                    path.join("."),
                    TABLE.oldest_linux
                ),
            }
        }
        Ok(offsets)
    }

    /// A function's parameters: the name of the struct that each points to, or `_`. `None` if the
    /// kernel has no such function.
    pub fn parameters(&self, function: &str) -> Option<Vec<String>> {
        let prototype =
            self.0.resolve_types_by_name(function).ok()?.into_iter().find_map(|kind| match kind {
                Type::Func(function) => self.0.resolve_chained_type(&function).ok(),
                _ => None,
            });
        let Type::FuncProto(prototype) = prototype? else { return None };
        let target = |parameter| {
            let Type::Ptr(pointer) =
                self.bare(self.0.resolve_chained_type(parameter).ok()?).ok()?
            else {
                return None;
            };
            let Type::Struct(target) =
                self.bare(self.0.resolve_chained_type(&pointer).ok()?).ok()?
            else {
                return None;
            };
            self.0.resolve_name(&target).ok()
        };
        Some(
            prototype
                .parameters
                .iter()
                .map(|parameter| target(parameter).unwrap_or("_".into()))
                .collect(),
        )
    }
}
