"""The schema, for migrations. Every change needs one, and the same change in `schema`."""

from sqlalchemy import Double, ForeignKey, Text, UniqueConstraint
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from heartauthd.store.schema import REVISION as REVISION


class Base(DeclarativeBase):
    pass


class KeyCheckRow(Base):
    """An empty sealed value, which tells a wrong key from damaged data."""

    __tablename__ = "key_check"
    id: Mapped[int] = mapped_column(primary_key=True)
    sealed: Mapped[bytes]


class EnrolmentRow(Base):
    __tablename__ = "enrolments"
    __table_args__ = (UniqueConstraint("user", "slot"),)
    id: Mapped[int] = mapped_column(primary_key=True)
    user: Mapped[str] = mapped_column(Text)
    slot: Mapped[str] = mapped_column(Text)
    description: Mapped[bytes]
    template: Mapped[bytes] = mapped_column(deferred=True)


class SittingRow(Base):
    __tablename__ = "sittings"
    id: Mapped[int] = mapped_column(primary_key=True)
    enrolment_id: Mapped[int] = mapped_column(ForeignKey("enrolments.id", ondelete="CASCADE"))
    learned: Mapped[bool]
    windows: Mapped[bytes]


class AccountRow(Base):
    __tablename__ = "accounts"
    user: Mapped[str] = mapped_column(Text, primary_key=True)
    failures: Mapped[int]
    password_time: Mapped[float | None] = mapped_column(Double)
    paused: Mapped[bool]


class AuditRow(Base):
    __tablename__ = "audit"
    id: Mapped[int] = mapped_column(primary_key=True)
    time: Mapped[float] = mapped_column(Double)
    user: Mapped[str] = mapped_column(Text, index=True)
    event: Mapped[str] = mapped_column(Text)
    detail: Mapped[str] = mapped_column(Text)
