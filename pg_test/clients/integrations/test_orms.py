"""Django and SQLAlchemy load children first, with models that know nothing of the extension."""

import django
import sqlalchemy
from django.conf import settings
from django.db import connection, migrations, models
from django.db.migrations.state import ProjectState
from sqlalchemy import orm


def migrate(state, *operations):
    migration = migrations.Migration("change", "shop")
    migration.operations = operations
    with connection.schema_editor() as editor:
        state = migration.apply(state, editor)
    return state, state.apps.get_model("shop", "Customer"), state.apps.get_model("shop", "Order")


def test_django(db, checked):
    database = {"NAME": db.info.dbname, "HOST": db.info.host, "PORT": db.info.port, "USER": "postgres"}
    settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.postgresql"} | database})
    django.setup()
    state, customer, order = migrate(
        ProjectState(),
        migrations.CreateModel(
            "Customer",
            [
                ("id", models.BigAutoField(primary_key=True)),
                ("email", models.EmailField(unique=True)),
                ("joined", models.DateTimeField(auto_now_add=True)),
            ],
        ),
        migrations.CreateModel(
            "Order",
            [
                ("id", models.BigAutoField(primary_key=True)),
                ("customer", models.ForeignKey("shop.Customer", models.CASCADE)),
            ],
        ),
    )
    db.execute("SELECT chase_adopt()")

    order.objects.create(customer_id=1)
    order.objects.bulk_create(order(customer_id=key) for key in (2, 3, 4))
    assert len(db.waiting()) == 4
    customer.objects.create(id=1, email="1@x")
    customer.objects.bulk_create(customer(id=key, email=f"{key}@x") for key in (2, 3))

    state, customer, order = migrate(state, migrations.AddField("Customer", "points", models.IntegerField(default=5)))
    order.objects.create(customer_id=5)
    assert db.waiting() == [("shop_customer", {"id": 4}), ("shop_customer", {"id": 5})]
    customer.objects.bulk_create(customer(id=key, email=f"{key}@x") for key in (4, 5))
    found = order.objects.order_by("id").values_list("customer__email", "customer__points")
    assert (list(found), db.waiting()) == ([(f"{key}@x", 5) for key in range(1, 6)], [])
    connection.close()


class Base(orm.DeclarativeBase):
    pass


class Customer(Base):
    __tablename__ = "customers"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    name: orm.Mapped[str]


class Order(Base):
    __tablename__ = "orders"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    customer_id: orm.Mapped[int] = orm.mapped_column(sqlalchemy.ForeignKey("customers.id"))
    customer: orm.Mapped[Customer] = orm.relationship()


def test_sqlalchemy(db, checked):
    engine = sqlalchemy.create_engine("postgresql+psycopg://", connect_args=db.info.get_parameters())
    Base.metadata.create_all(engine)
    db.execute("SELECT chase_adopt()")
    with orm.Session(engine) as session:
        session.add(Order(customer_id=42))
        session.commit()
        assert db.waiting() == [("customers", {"id": 42})]
        session.add(Customer(id=42, name="Ann"))
        session.commit()
        assert (session.scalars(sqlalchemy.select(Order)).one().customer.name, db.waiting()) == ("Ann", [])
    engine.dispose()
