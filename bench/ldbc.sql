-- Typed tables and constraints for the LDBC SNB files. Each table is named as its file.

CREATE TYPE place_type AS ENUM ('city', 'country', 'continent');
CREATE TABLE post_hastag_tag (id bigint NOT NULL, tag int NOT NULL);
CREATE TABLE comment_hastag_tag (LIKE post_hastag_tag);
CREATE TABLE forum_hastag_tag (LIKE post_hastag_tag);
CREATE TABLE person_hasinterest_tag (LIKE post_hastag_tag);
CREATE TABLE person_knows_person (id bigint, other bigint, since timestamptz);
CREATE TABLE person_likes_post (LIKE person_knows_person);
CREATE TABLE person_likes_comment (LIKE person_knows_person);
CREATE TABLE forum_hasmember_person (LIKE person_knows_person);
CREATE TABLE person_studyat_organisation (id bigint, organisation int, year smallint);
CREATE TABLE person_workat_organisation (LIKE person_studyat_organisation);
CREATE TABLE person_email_emailaddress (id bigint, email text);
CREATE TABLE person_speaks_language (id bigint, language varchar(2));
CREATE TABLE comment (
    id bigint PRIMARY KEY, created timestamptz, ip text, browser text, content text, length int, creator bigint,
    place int, post bigint, parent bigint
);
CREATE TABLE post (
    id bigint PRIMARY KEY, image text, created timestamptz, ip text, browser text, language varchar(2), content text,
    length int, creator bigint, forum bigint, place int
);
CREATE TABLE forum (id bigint PRIMARY KEY, title text, created timestamptz, moderator bigint);
CREATE TABLE person (
    id bigint PRIMARY KEY, first_name text, last_name text, gender text, birthday date, created timestamptz,
    ip text, browser text, place int
);
CREATE TABLE organisation (id int PRIMARY KEY, type text, name text, url text, place int);
CREATE TABLE tag (id int PRIMARY KEY, name text, url text, class int);
CREATE TABLE tagclass (id int PRIMARY KEY, name text, url text, parent int);
CREATE TABLE place (id int PRIMARY KEY, name text, url text, type place_type, part_of int);

SELECT chase_add_constraints($$
    post_hastag_tag(P, T) -> post(id: P), tag(id: T).
    comment_hastag_tag(C, T) -> comment(id: C), tag(id: T).
    forum_hastag_tag(F, T) -> forum(id: F), tag(id: T).
    person_hasinterest_tag(P, T) -> person(id: P), tag(id: T).
    person_knows_person(P, _, _) -> person(id: P).
    person_knows_person(P, Q, S) -> person_knows_person(Q, P, S).
    person_likes_post(P, M, _) -> person(id: P), post(id: M).
    person_likes_comment(P, M, _) -> person(id: P), comment(id: M).
    forum_hasmember_person(F, P, _) -> forum(id: F), person(id: P).
    person_studyat_organisation(P, O, _) -> person(id: P), organisation(id: O).
    person_workat_organisation(P, O, _) -> person(id: P), organisation(id: O).
    person_speaks_language(P, _) -> person(id: P).
    person_email_emailaddress(P, _) -> person(id: P).
    person(id: P) -> person_email_emailaddress(P, _).
    comment(creator: P) -> person(id: P).
    comment(post: M) -> post(id: M).
    comment(parent: M) -> comment(id: M).
    post(creator: P) -> person(id: P).
    post(forum: F) -> forum(id: F).
    forum(moderator: P) -> person(id: P).
    person(place: L) -> place(id: L).
    organisation(place: L) -> place(id: L).
    place(part_of: L) -> place(id: L).
    tag(class: C) -> tagclass(id: C).
    tagclass(parent: C) -> tagclass(id: C).
$$);
