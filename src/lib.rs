//! Keeps PostgreSQL tables true to constraints, with placeholders for what is unknown.
//!
//! An update flows one way: request → engine → outcome → tables → report.

mod catalog;
mod define;
mod error;
mod inspect;
mod lock;
mod pg;
mod request;
mod settings;
mod store;
mod update;
mod value;
mod watch;
mod words;

pgrx::pg_module_magic!();
pgrx::extension_sql_file!("../sql/catalog.sql", name = "catalog", bootstrap);
pgrx::extension_sql_file!("../sql/functions.sql", name = "functions", finalize);

entry_points! {
    chase_insert => update::insert,
    chase_delete => update::delete,
    chase_replace => update::replace,
    chase_repair => update::repair,
    chase_add_constraints => define::constraints::add,
    chase_drop_constraint => define::constraints::drop,
    chase_register => define::register::register,
    chase_unregister => define::register::unregister,
    chase_statement_trigger => update::statement::fired,
    chase_catalog_trigger => define::constraints::catalog_changed,
    chase_ddl_trigger => define::ddl::fired,
}

entry_points! {
    reading
    chase_check => inspect::check::check,
    chase_linked_nulls => inspect::linked_nulls,
    chase_explain_insert => inspect::explain::insert,
    chase_explain_delete => inspect::explain::delete,
    chase_why => inspect::why::why,
    chase_query => inspect::query::answers,
    chase_query_sql => inspect::query::sql,
    chase_analyze => inspect::analyze::analyze,
    chase_graph => inspect::graph::graph,
    chase_diagram => inspect::diagram::diagram,
    chase_count => inspect::stats::count,
}

entry_points! {
    bare chase_is_null => inspect::is_null,
}

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    catalog::listen();
    update::journal::listen();
}
