"""The first tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "sessions",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("run_key", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("cell", sa.Text(), nullable=False),
        sa.Column("channel", sa.Text(), nullable=False),
        sa.Column("bench", sa.Text(), nullable=False),
        sa.Column("host", sa.Text(), nullable=False),
        sa.Column("simulated", sa.Boolean(), nullable=False),
        sa.Column("samples", sa.Integer(), nullable=False),
        sa.Column("duration_s", sa.Double(), nullable=False),
        sa.Column("heartbeat_unix_s", sa.Double(), nullable=False),
        sa.Column("started_unix_s", sa.Double()),
        sa.Column("ended_unix_s", sa.Double()),
        sa.Column("process_start_s", sa.Double()),
        sa.Column("pid", sa.Integer()),
        sa.Column("import_digest", sa.Text()),
        sa.Column("status", sa.JSON(none_as_null=True)),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_sessions")),
        sa.UniqueConstraint("key", name=op.f("uq_sessions_key")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "aftermath",
        sa.Column("session_id", sa.Integer(), nullable=False),
        sa.Column("time_s", sa.Double(), nullable=False),
        sa.Column("temperature_c", sa.Double()),
        sa.Column("chamber_c", sa.Double()),
        sa.ForeignKeyConstraint(
            ["session_id"], ["sessions.id"], name=op.f("fk_aftermath_session_id")
        ),
        sa.PrimaryKeyConstraint("session_id", "time_s", name=op.f("pk_aftermath")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "capacities",
        sa.Column("session_id", sa.Integer(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("cycle", sa.Integer(), nullable=False),
        sa.Column("time_s", sa.Double(), nullable=False),
        sa.Column("capacity_ah", sa.Double(), nullable=False),
        sa.Column("health", sa.Double(), nullable=False),
        sa.Column("eol_ah", sa.Double(), nullable=False),
        sa.Column("outlier", sa.Boolean(), nullable=False),
        sa.Column("next_capacity_ah", sa.Double()),
        sa.Column("rul_cycles", sa.Double()),
        sa.Column("rul_low", sa.Double()),
        sa.Column("rul_high", sa.Double()),
        sa.ForeignKeyConstraint(
            ["session_id"], ["sessions.id"], name=op.f("fk_capacities_session_id")
        ),
        sa.PrimaryKeyConstraint("session_id", "number", name=op.f("pk_capacities")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "commands",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("session_id", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("unix_s", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["session_id"], ["sessions.id"], name=op.f("fk_commands_session_id")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_commands")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "documents",
        sa.Column("session_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("content", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(
            ["session_id"], ["sessions.id"], name=op.f("fk_documents_session_id")
        ),
        sa.PrimaryKeyConstraint("session_id", "name", name=op.f("pk_documents")),
        sqlite_with_rowid=True,
    )
    op.create_table(
        "estimates",
        sa.Column("session_id", sa.Integer(), nullable=False),
        sa.Column("estimator", sa.Text(), nullable=False),
        sa.Column("seq", sa.Integer(), nullable=False),
        sa.Column("time_s", sa.Double(), nullable=False),
        sa.Column("predicted_v", sa.Double()),
        sa.Column("r0_ohm", sa.Double()),
        sa.Column("r1_ohm", sa.Double()),
        sa.Column("c1_f", sa.Double()),
        sa.Column("ocv_v", sa.Double()),
        sa.Column("soc", sa.Double()),
        sa.Column("soc_sd", sa.Double()),
        sa.Column("valid", sa.Boolean(), nullable=False),
        sa.Column("covariance_norm", sa.Double()),
        sa.Column("residual_rms_v", sa.Double()),
        sa.Column("mode", sa.Text()),
        sa.ForeignKeyConstraint(
            ["session_id"], ["sessions.id"], name=op.f("fk_estimates_session_id")
        ),
        sa.PrimaryKeyConstraint("session_id", "estimator", "seq", name=op.f("pk_estimates")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "events",
        sa.Column("session_id", sa.Integer(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("time_s", sa.Double(), nullable=False),
        sa.Column("unix_s", sa.Double(), nullable=False),
        sa.Column("severity", sa.Text(), nullable=False),
        sa.Column("code", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("acknowledged", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["session_id"], ["sessions.id"], name=op.f("fk_events_session_id")),
        sa.PrimaryKeyConstraint("session_id", "number", name=op.f("pk_events")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "overview",
        sa.Column("session_id", sa.Integer(), nullable=False),
        sa.Column("bucket", sa.Integer(), nullable=False),
        sa.Column("first_s", sa.Double(), nullable=False),
        sa.Column("last_s", sa.Double(), nullable=False),
        sa.Column("min_current_a", sa.Double()),
        sa.Column("max_current_a", sa.Double()),
        sa.Column("min_voltage_v", sa.Double()),
        sa.Column("max_voltage_v", sa.Double()),
        sa.Column("min_temperature_c", sa.Double()),
        sa.Column("max_temperature_c", sa.Double()),
        sa.Column("min_chamber_c", sa.Double()),
        sa.Column("max_chamber_c", sa.Double()),
        sa.ForeignKeyConstraint(
            ["session_id"], ["sessions.id"], name=op.f("fk_overview_session_id")
        ),
        sa.PrimaryKeyConstraint("session_id", "bucket", name=op.f("pk_overview")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "samples",
        sa.Column("session_id", sa.Integer(), nullable=False),
        sa.Column("seq", sa.Integer(), nullable=False),
        sa.Column("time_s", sa.Double(), nullable=False),
        sa.Column("current_a", sa.Double(), nullable=False),
        sa.Column("voltage_v", sa.Double(), nullable=False),
        sa.Column("temperature_c", sa.Double()),
        sa.Column("chamber_c", sa.Double()),
        sa.Column("step", sa.Integer(), nullable=False),
        sa.Column("cycle", sa.Integer(), nullable=False),
        sa.Column("flags", sa.Integer(), nullable=False),
        sa.Column("charge_ah", sa.Double(), nullable=False),
        sa.Column("discharge_ah", sa.Double(), nullable=False),
        sa.Column("charge_wh", sa.Double(), nullable=False),
        sa.Column("discharge_wh", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["session_id"], ["sessions.id"], name=op.f("fk_samples_session_id")
        ),
        sa.PrimaryKeyConstraint("session_id", "seq", name=op.f("pk_samples")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "steps",
        sa.Column("session_id", sa.Integer(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("cycle", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("text", sa.Text(), nullable=False),
        sa.Column("start_s", sa.Double(), nullable=False),
        sa.Column("first_seq", sa.Integer(), nullable=False),
        sa.Column("line", sa.Integer()),
        sa.Column("ended_by", sa.Text()),
        sa.ForeignKeyConstraint(["session_id"], ["sessions.id"], name=op.f("fk_steps_session_id")),
        sa.PrimaryKeyConstraint("session_id", "number", name=op.f("pk_steps")),
        sqlite_with_rowid=False,
    )
