//! Keeps PostgreSQL tables true to constraints, with placeholders for what is unknown.
//!
//! An update flows one way: request → engine → outcome → tables → report. The modules are listed
//! from the top layer down, and import only from lower layers; `docs/code.md` is the map.

#![deny(unsafe_code)]

mod shards;

mod define;
mod inspect;
mod update;

mod run;

mod format;
mod store;

mod catalog;

#[allow(unsafe_code)]
mod pg;

use shards::Update;

pgrx::pg_module_magic!();
pgrx::extension_sql_file!("../sql/catalog.sql", name = "catalog", bootstrap);
pgrx::extension_sql_file!("../sql/functions.sql", name = "functions", finalize);

entry_points! {
    through run::deferred::after_pending;
    chase_insert => |call| shards::update(call, Update::Insert),
    chase_delete => |call| shards::update(call, Update::Delete),
    chase_replace => |call| shards::update(call, Update::Replace),
    chase_repair => shards::repair,
    chase_add_constraints => |call| shards::define(call, define::constraints::add, None),
    chase_drop_constraint => |call| shards::define(call, define::constraints::drop, None),
    chase_adopt => |call| shards::define(call, define::adopt::adopt, None),
    chase_register => |call| shards::define(call, define::register::register, call.table(0)),
    chase_unregister => |call| shards::define(call, define::register::unregister, None),
    chase_shard_task => shards::task,
}

entry_points! {
    through run::deferred::question_after_pending;
    chase_check => |call| inspect::enter(call, shards::check),
    chase_linked_nulls => |call| inspect::enter(call, inspect::linked_nulls),
    chase_explain_insert => |call| inspect::enter(call, inspect::explain::insert),
    chase_explain_delete => |call| inspect::enter(call, inspect::explain::delete),
    chase_why => |call| inspect::enter(call, inspect::why::why),
    chase_query => |call| inspect::enter(call, inspect::query::answers),
    chase_query_sql => |call| inspect::enter(call, inspect::query::sql),
    chase_analyze => |call| inspect::enter(call, inspect::analyze::analyze),
    chase_analyze_shards => |call| inspect::enter(call, inspect::analyze::analyze_shards),
    chase_graph => |call| inspect::enter(call, inspect::graph::graph),
    chase_diagram => |call| inspect::enter(call, inspect::diagram::diagram),
    chase_placeholders => |call| inspect::enter(call, shards::placeholders),
    chase_export => |call| inspect::enter(call, inspect::export::export),
    chase_count => |call| inspect::enter(call, inspect::stats::count),
}

entry_points! {
    chase_add_row_triggers => define::triggers::add_all_row_triggers,
    chase_convert => |_| catalog::current().and_then(run::conversion::ensure).map(|_| pg::call::Reply::Nothing),
    chase_shard_trigger => update::trigger::fired_on_shard,
    chase_catalog_trigger => define::constraints::catalog_changed,
    chase_ddl_trigger => |call| define::ddl::fired(call, shards::before_schema_change),
    chase_pending_trigger => run::deferred::fired,
}

entry_points! {
    bare
    chase_is_null => inspect::is_null,
    chase_hash => inspect::hash,
    chase_key unless pg::call::own_key => inspect::key,
    chase_statement_trigger => update::trigger::fired,
    chase_row_trigger => update::trigger::fired_for_row,
}

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    pg::settings::define();
    pg::utility::register();
    pg::callbacks::register(pg::callbacks::Callbacks {
        relation_changed: catalog::relation_changed,
        transaction_ends: run::transaction_ends,
        subtransaction_aborts: run::subtransaction_aborts,
    });
}
