name: repu_free
