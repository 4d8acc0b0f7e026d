# For `start-re-manager --config`. Without this file it listens on every interface.
network:
  zmq_control_addr: tcp://127.0.0.1:60615
  zmq_info_addr: tcp://127.0.0.1:60625
  zmq_publish_console: true
  redis_addr: 127.0.0.1:6379
  redis_name_prefix: krism
