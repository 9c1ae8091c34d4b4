# PostgreSQL, the migrations, the demo's synthetic models and the API, on http://127.0.0.1:8000.
# WRF_DEMO=false leaves the synthetic models out.
# The first API key is printed once by `set-up`, unless WRF_FIRST_KEY supplies it.

x-wrf: &wrf
  build: .
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-registry: &registry
  WRF_DATABASE_URL: postgresql://wrf@db/wrf
  PGPASSFILE: /run/secrets/wrf/pgpass

services:
  password:
    <<: *wrf
    command: [wrf-make-password]
    volumes: ["password:/run/secrets/wrf"]

  db:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: wrf
      POSTGRES_PASSWORD_FILE: /run/secrets/wrf/password
    volumes: ["database:/var/lib/postgresql/data", "password:/run/secrets/wrf:ro"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=wrf]
      interval: 2s
      retries: 30
    depends_on:
      password: { condition: service_completed_successfully }

  set-up:
    <<: *wrf
    command: [wrf-set-up]
    environment:
      <<: *registry
      WRF_DEMO: ${WRF_DEMO:-true}
      WRF_FIRST_KEY: ${WRF_FIRST_KEY:-}
    volumes: ["data:/data", "password:/run/secrets/wrf:ro"]
    depends_on:
      db: { condition: service_healthy }

  api:
    <<: *wrf
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      <<: *registry
      WRF_WORKERS: ${WRF_WORKERS:-2}
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["data:/data", "password:/run/secrets/wrf:ro"]
    depends_on:
      set-up: { condition: service_completed_successfully }

volumes:
  data:
  database:
  password:
